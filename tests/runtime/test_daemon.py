"""A submission reaches the daemon, or says that it has not."""

import pytest

SUBMIT_TO_A_STALLED_BROKER = """
import os, signal, sys, threading
import aiida
from aiida import orm
from aiida.workflows.arithmetic.add_multiply import add
from aiida_vmclagrange.errors import InputError
from aiida_vmclagrange.runtime import daemon
from aiida_vmclagrange.runtime.broker import embedded_broker

aiida.load_profile()
broker = embedded_broker()
broker.get_communicator()
broker.close()
pid, stall = broker._get_service_pid(), float(sys.argv[1])
daemon._DAEMON_SECONDS = float(sys.argv[2])
os.kill(pid, signal.SIGSTOP)
waking = threading.Timer(stall, os.kill, (pid, signal.SIGCONT))
waking.start()
builder = add.process_class.get_builder()
builder.x, builder.y = orm.Int(1), orm.Int(2)
try:
    print(daemon.submit_to_daemon(builder).uuid)
except InputError as error:
    print(error, builder.x.base.links.get_outgoing().one().node.process_state)
finally:
    broker.close()
    waking.cancel()
    os.kill(pid, signal.SIGCONT)
"""


@pytest.mark.slow
def test_a_submission_waits_for_a_busy_broker_and_names_one_that_stays_silent(cli):
    cli("setup")
    cli.call("verdi", "daemon", "start", "--timeout", 60)
    cli.wait_for(cli.call("python", "-c", SUBMIT_TO_A_STALLED_BROKER, 4, 60).stdout.split()[-1])
    refusal = cli.call("python", "-c", SUBMIT_TO_A_STALLED_BROKER, 600, 1).stdout
    assert "verdi daemon restart" in refusal and "KILLED" in refusal
