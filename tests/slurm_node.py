"""A real SLURM of one node, in a network namespace that has only loopback. Needs root, and .ci/packages."""

import os
import re
import secrets
import time
from contextlib import ExitStack, contextmanager

from tests.commands import BIN, TIMEOUT, Job, execute

CONFIGURATION = """
ClusterName=local
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
MailProg=/bin/true
MessageTimeout=60
SchedulerParameters=sched_interval=1
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=8
PartitionName=debug Nodes=localhost Default=YES State=UP
"""
# Without a second address, name look-ups take the namespace for one with no network at all.
LOOPBACK = "ip link set lo up && ip address add 127.0.0.2/8 dev lo && echo ready && exec sleep infinity"


class Node:
    def __init__(self, folder, holder):
        self.folder = folder
        self.inside = ["nsenter", f"--net=/proc/{holder}/ns/net"]
        self.variables = {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": f"{BIN}:{os.environ['PATH']}:/usr/sbin"}

    def execute(self, *command, cwd=None):
        return execute(*self.inside, *command, env=self.variables, cwd=cwd)

    def ask(self, *command, cwd=None):
        outcome = self.execute(*command, cwd=cwd)
        assert outcome.code == 0, outcome
        return outcome.out.strip()

    def submit(self, *arguments, cwd):
        return self.ask("sbatch", "--parsable", *arguments, cwd=cwd)

    def job(self, number):
        return dict(re.findall(r"(\w+)=(\S*)", self.ask("scontrol", "show", "job", number)))

    def wait_for(self, event):
        deadline = time.monotonic() + TIMEOUT
        while not event():
            assert time.monotonic() < deadline, (self.folder / "slurmctld.log").read_text()
            time.sleep(0.1)

    def finish(self, number):
        """Waits for a job's end. A requeued job starts again soon, and not after SLURM's usual minutes."""

        def ended():
            job = self.job(number)
            if job["JobState"] == "PENDING" and job["Reason"] == "BeginTime":
                time.sleep(2)  # slurmd rejects a credential from the second in which it revoked the last one
                self.execute("scontrol", "update", f"JobId={number}", "StartTime=now")
            return job["JobState"] not in ("PENDING", "RUNNING", "COMPLETING", "REQUEUED", "CONFIGURING")

        self.wait_for(ended)
        return self.job(number)


@contextmanager
def running(folder):
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    (folder / "munge.key").chmod(0o600)
    for name in ("state", "spool"):
        (folder / name).mkdir()
    files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    munged = ["munged", "--foreground", "--force", *(f"--{key}={folder}/munge.{end}" for key, end in files.items())]
    with ExitStack() as stack:
        holder = stack.enter_context(Job("unshare", "--net", "sh", "-c", LOOPBACK))
        assert holder.wait_for(lambda: holder.out), holder.finish()
        node = Node(folder, holder.process.pid)
        for command, is_up in [
            (munged, (folder / "munge.socket").exists),
            (["slurmctld", "-D"], lambda: node.execute("scontrol", "ping").code == 0),
            (["slurmd", "-D", "-N", "localhost"], lambda: node.execute("sinfo", "-ho", "%T").out == "idle\n"),
        ]:
            daemon = stack.enter_context(Job(*node.inside, *command, env=node.variables))
            assert daemon.wait_for(is_up, pause=0.2), daemon.finish()
        try:
            yield node
        finally:
            node.ask("scancel", "--partition=debug")
            node.wait_for(lambda: not node.ask("squeue", "--noheader"))
