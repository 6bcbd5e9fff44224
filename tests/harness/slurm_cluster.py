"""A real SLURM, with a node on each of the two test hosts. Its controller is on the first."""

import re
import secrets
import time
from contextlib import contextmanager

from tests.harness import hosts
from tests.harness.commands import TIMEOUT

# As at many sites, the default MPI type is not the one that pip's MPICH needs.
CONFIGURATION = """
ClusterName=local
SlurmctldHost=alpha
SlurmUser=root
AuthInfo=socket=/run/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
MpiDefault=pmix
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
MailProg=/bin/true
MessageTimeout=30
SchedulerParameters=sched_interval=1
StateSaveLocation={folder}/state
SlurmdSpoolDir=/var/tmp
TmpFS=/var/tmp
SlurmctldPidFile=/run/slurmctld.pid
SlurmdPidFile=/run/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.%n.log
NodeName=alpha,beta CPUs=4
PartitionName=debug Nodes=alpha,beta Default=YES State=UP
"""


class Cluster:
    def __init__(self, folder, machines):
        self.folder, self.hosts = folder, machines
        self.start, self.execute, self.ask = machines[0].start, machines[0].execute, machines[0].ask

    def submit(self, *arguments, cwd, program=None, **variables):
        """`program` takes the place of the hpcnrg command."""
        variables |= {"PATH": f"{program.parent}:{hosts.VARIABLES['PATH']}"} if program else {}
        return self.ask("sbatch", "--parsable", *arguments, cwd=cwd, env=variables)

    def job(self, number):
        return dict(re.findall(r"(\w+)=(\S*)", self.ask("scontrol", "show", "job", number)))

    def wait_for(self, event):
        deadline = time.monotonic() + TIMEOUT
        while not event():
            assert time.monotonic() < deadline, (self.folder / "slurmctld.log").read_text()
            time.sleep(0.1)

    def allow_restart(self, *update):
        time.sleep(2)  # slurmd rejects a credential from the second in which it revoked the last one
        self.execute("scontrol", "update", *update)

    def finish(self, number):
        """Waits for a job's end. A requeued job starts again soon, and not after SLURM's usual minutes."""

        def ended():
            job = self.job(number)
            if job["JobState"] == "PENDING" and job["Reason"] == "BeginTime":
                self.allow_restart(f"JobId={number}", "StartTime=now")
            return job["JobState"] not in ("PENDING", "RUNNING", "COMPLETING", "REQUEUED", "CONFIGURING")

        self.wait_for(ended)
        return self.job(number)


@contextmanager
def running(folder):
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    (folder / "munge.key").write_bytes(secrets.token_bytes(128))
    (folder / "munge.key").chmod(0o600)
    (folder / "state").mkdir()
    files = (f"--{name}=/run/munge.{name}" for name in ("socket", "pid-file", "seed-file"))
    munged = ["munged", "--foreground", "--force", f"--key-file={folder}/munge.key", *files]
    with hosts.running(folder) as machines:
        cluster = Cluster(folder, machines)
        for host in machines:
            host.variables["SLURM_CONF"] = str(folder / "slurm.conf")
            host.serve(*munged, until=lambda host=host: host.execute("test", "-S", "/run/munge.socket").code == 0)
        machines[0].serve("slurmctld", "-D", until=lambda: cluster.execute("scontrol", "ping").code == 0)
        for host in machines:
            state = "sinfo", "--noheader", "--format=%T", f"--nodes={host.name}"
            host.serve("slurmd", "-D", until=lambda state=state: cluster.execute(*state).out == "idle\n")
        yield cluster
