"""MOL and SDF files are read as RDKit writes them, and as people mangle them."""

import re

import pytest
from ase import Atoms
from rdkit import Chem
from rdkit.Chem import AllChem

from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.formats.geometry.electrons import chosen_state
from aiida_vmclagrange.formats.geometry.structures import read_frames
from tests.formats.geometry.compare import assert_same


def embedded(smiles):
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(molecule, randomSeed=1)
    return molecule


def record(smiles, v3000=False):
    return Chem.MolToMolBlock(embedded(smiles), forceV3000=v3000)


def atoms_of(smiles):
    molecule = embedded(smiles)
    return Atoms(
        [atom.GetAtomicNum() for atom in molecule.GetAtoms()], molecule.GetConformer().GetPositions()
    )


@pytest.mark.parametrize("v3000", [False, True])
@pytest.mark.parametrize(
    ("smiles", "charge", "spin"),
    [
        ("[O-][O-]", -2, 0),
        ("[NH3+]CC(=O)[O-]", 0, 0),
        ("[CH3]", 0, 1),
        ("[CH2]", 0, 2),
        ("[O][O-]", -1, 1),
        ("[2H]Cl", 0, 0),
    ],
)
def test_formal_charges_and_radicals(read, smiles, charge, spin, v3000):
    found = read(record(smiles, v3000), "a.mol")
    assert_same(found, atoms_of(smiles), 1e-4)
    assert {"spin": 0} | chosen_state(found, {}) == {"charge": charge, "spin": spin}


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: re.sub(" +", " ", text),
        lambda text: re.sub(" +", "\t", text),
        lambda text: text.lstrip(),
        lambda text: "\n\n" + text + "$$$$\n\n",
        lambda text: "962" + text + "> <PUBCHEM_TOTAL_CHARGE>\n-1\n\n$$$$",
    ],
)
def test_a_record_as_people_save_it(read, change):
    found = read(change(record("C[O-]")), "a.sdf")
    assert_same(found, atoms_of("C[O-]"), 1e-4)
    assert chosen_state(found, {}) == {"charge": -1}


def test_a_record_without_bonds_lacks_no_hydrogens(read):
    rows = record("O").replace("  3  2", "  3  0").split("\n")
    assert_same(read("\n".join([*rows[:7], "M  END"]), "a.mol"), atoms_of("O"), 1e-4)


def with_code(text, symbol, code):
    """The oldest files give a charge or a radical in the column after the mass."""
    return re.sub(r"M  (CHG|RAD).*\n", "", text).replace(f" {symbol}   0  0", f" {symbol}   0  {code}")


@pytest.mark.parametrize(
    ("text", "state"),
    [
        (with_code(record("[NH4+]"), "N", 3), {"charge": 1}),
        (with_code(record("[CH3]"), "C", 4), {"charge": 0, "spin": 1}),
        (re.sub(r"(M  RAD.*)3", r"\g<1>1", record("[CH2]")), {"charge": 0, "spin": 0}),
        (record("O") + "> <charge>\n1\n\n> <Spin multiplicity>\n2\n\n$$$$\n", {"charge": 1, "spin": 1}),
        (record("[O][O]") + "> <multiplicity>\n3\n\n$$$$\n", {"charge": 0, "spin": 2}),
    ],
    ids=range(5),
)
def test_ase_readers_ways_to_state_charge_and_spin(read, text, state):
    assert chosen_state(read(text, "a.sdf"), {}) == state


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (record("[O][O]"), "2 radical centres may add or cancel"),
        (record("[OH-]") + "> <charge>\n1\n\n$$$$\n", "charge is given as 1 and as -1"),
    ],
    ids=range(2),
)
def test_what_a_record_leaves_unclear(read, text, message):
    with pytest.raises(InputError, match=message):
        chosen_state(read(text, "a.sdf"), {})


@pytest.mark.parametrize("divider", ["$$$$\n", ""])
def test_several_records_are_a_trajectory(read, tmp_path, divider):
    with pytest.raises(InputError, match="several structures"):
        read(record("F") + divider + record("[OH-]", v3000=True) + divider, "a.sdf")
    frames = read_frames(tmp_path / "a.sdf")
    assert [(str(atoms.symbols), atoms.info["charge"]) for atoms in frames] == [("FH", 0), ("OH", -1)]


def drawing(smiles, hydrogens):
    molecule = Chem.MolFromSmiles(smiles)
    return Chem.MolToMolBlock(Chem.AddHs(molecule) if hydrogens else molecule)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (drawing("CO", False), r"line 4: it is a 2D drawing, and 4 hydrogen\(s\) are missing, on C1, O2"),
        (drawing("O", True), "line 4: it is a 2D drawing: save"),
        (drawing("CO", True).replace("2D", ""), "line 4: it is a 2D drawing: save"),
        (Chem.MolToMolBlock(Chem.RemoveHs(embedded("CC(O)N"))), r"line 4: 7 hydrogen\(s\) are missing"),
        (record("O").replace("  3  2", "  4  2"), "line 4: the atoms and bonds below do not match"),
        (record("O")[:200], "line 4: the atoms and bonds below do not match"),
        (record("O").replace(" O ", " R "), "an atom is not an element"),
        ("water\n\n\nM  END\n", "line 1: the record has no line that counts"),
    ],
    ids=lambda value: value[-25:],
)
def test_faults_of_a_record(read, text, message):
    with pytest.raises(InputError, match=f"a.mol.*{message}"):
        read(text, "a.mol")


def test_a_fault_in_a_later_record_has_the_line_of_the_file(tmp_path):
    (tmp_path / "a.sdf").write_text(first := record("O") + "\n$$$$\n" + drawing("O", True))
    line = first.splitlines().index("$$$$") + 5
    with pytest.raises(InputError, match=f"line {line}: it is a 2D"):
        read_frames(tmp_path / "a.sdf")
