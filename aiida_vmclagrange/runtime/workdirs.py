"""This module removes the folders in which jobs ran. What a run needs later is all in its nodes."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from aiida import orm

from aiida_vmclagrange.runtime.claims import has_ended


def folders_of(processes: Iterable[Any]) -> list[Any]:
    """Return the remaining folders of the jobs that have ended, among these processes and below them.

    A stranded job is among them, so it has to be wound up before its folder is removed.
    """
    nodes = {node.pk: node for process in processes for node in (process, *process.called_descendants)}
    jobs = [node for node in nodes.values() if isinstance(node, orm.CalcJobNode) and has_ended(node)]
    folders = [job.outputs.remote_folder for job in jobs if "remote_folder" in job.outputs]
    return [folder for folder in folders if not folder.is_cleaned]


def remove_folders(folders: Iterable[Any]) -> int:
    """Remove the folders, over one connection to each computer, and return how many there were.

    Those of an imported run belong to someone else, and are left alone.
    """
    by_computer, count = defaultdict(list), 0
    for folder in folders:
        if folder.computer.is_configured and folder.user.is_default:
            by_computer[folder.computer.pk].append(folder)
    for own in by_computer.values():
        with own[0].computer.get_transport() as transport:
            for folder in own:
                folder._clean(transport=transport)
                count += 1
    return count
