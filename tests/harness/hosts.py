"""Two test hosts on this machine, joined by one cable and to nothing else. Needs root, and .ci/packages.

Each has its own network, name, shared memory, /var/tmp and sshd. They share all other files.
"""

import os
import signal
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from tests.harness.commands import BIN, HPCNRG, Job, execute, is_alive, mpiexec, send

ADDRESSES = {"alpha": "192.0.2.1", "beta": "192.0.2.2"}  # reserved for examples
VARIABLES = {"PATH": f"{BIN}:{os.environ['PATH']}:/usr/sbin", "UCX_NET_DEVICES": "cable"}
BOOT = """
hostname "$0"
ip link set lo up
for folder in /dev/shm /var/tmp /run; do mount -t tmpfs tmpfs $folder; done
mkdir /run/sshd /run/sys
mount -t sysfs sysfs /run/sys
for folder in class/net devices/virtual/net; do mount --bind /run/sys/$folder /sys/$folder; done
mount --bind "$1/hosts" /etc/hosts
mount --bind "$1/ssh_config" /etc/ssh/ssh_config
echo up
exec sleep infinity
"""
SSH_CLIENT = "IdentityFile {0}/key\nUserKnownHostsFile {0}/known_hosts\nBatchMode yes\nLogLevel ERROR\n"
SSH_SERVER = "HostKey {0}/key\nAuthorizedKeysFile {0}/key.pub\nStrictModes no\nPasswordAuthentication no\nUsePAM yes\n"
LONGEST_END = 180  # seconds from the loss of a host to the end of its job


def within(seconds, event):
    deadline = time.monotonic() + seconds
    while not (happened := event()) and time.monotonic() < deadline:
        time.sleep(0.2)
    return happened


class Host:
    def __init__(self, name, folder, stack):
        self.name, self.address, self.variables, self._stack = name, ADDRESSES[name], dict(VARIABLES), stack
        boot = stack.enter_context(
            Job("unshare", "--net", "--uts", "--ipc", "--mount", "sh", "-ec", BOOT, name, folder)
        )
        assert boot.wait_for(lambda: boot.out), boot.finish()
        self.pid = boot.process.pid
        self._network = Path(f"/proc/{self.pid}/ns/net").readlink()
        assert self._network != Path("/proc/self/ns/net").readlink()
        stack.callback(self.kill_all)

    def start(self, *command, env=None, cwd="/", **options):
        enter = "nsenter", f"--target={self.pid}", "--net", "--uts", "--ipc", "--mount", f"--wdns={cwd}"
        return Job(*enter, *command, env=self.variables | (env or {}), **options)

    def execute(self, *command, **options):
        with self.start(*command, **options) as job:
            return job.finish()

    def ask(self, *command, **options):
        outcome = self.execute(*command, **options)
        assert outcome.code == 0, outcome
        return outcome.out.strip()

    def serve(self, *command, until):
        """A daemon, which lives as long as the host."""
        daemon = self._stack.enter_context(self.start(*command))
        assert daemon.wait_for(until, pause=0.1), daemon.finish()

    def mount_cached(self, source, target):
        """Like an NFS client, this mount remembers names, their absence, and the sizes of files. It never forgets."""
        options = "negative_timeout=3600,entry_timeout=3600,attr_timeout=3600"
        mounts = Path(f"/proc/{self.pid}/mounts")
        self.serve("bindfs", "-f", "-o", options, source, target, until=lambda: f" {target} " in mounts.read_text())

    def processes(self):
        """Those that were started on this host. Only the tests know its network, so all are theirs."""
        found = []
        for process in psutil.process_iter():
            with suppress(OSError):
                if process.pid != self.pid and Path(f"/proc/{process.pid}/ns/net").readlink() == self._network:
                    found.append(process)
        return list(filter(is_alive, found))

    def ranks(self):
        found = []
        for process in self.processes():
            with suppress(psutil.Error):
                if process.name().startswith(("python", "hpcnrg")) and "run" in process.cmdline():
                    found.append(process)
        return found

    def received_bytes(self):
        (line,) = (line for line in Path(f"/proc/{self.pid}/net/dev").read_text().splitlines() if "cable:" in line)
        return int(line.partition(":")[2].split()[0])

    def cut_off(self):
        """Its packets vanish, both ways, and no one is told."""
        self.ask("ip", "address", "flush", "dev", "cable")

    def kill_all(self):
        while processes := self.processes():
            send(processes, signal.SIGKILL)
            time.sleep(0.01)

    def die(self):
        """As in a power cut, no connection is closed."""
        self.cut_off()
        self.kill_all()


def across(per_host=1, program=HPCNRG):
    """The command line of hpcnrg on both hosts, to be started on the first."""
    return [*mpiexec(2 * per_host), "-launcher", "ssh", "-hosts", ",".join(ADDRESSES), "-ppn", per_host, *program]


def _write_settings(folder):
    assert execute("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / "key").code == 0
    names = "".join(f"{address} {name}\n" for name, address in ADDRESSES.items())
    (folder / "hosts").write_text(f"127.0.0.1 localhost\n{names}")
    (folder / "known_hosts").write_text(f"{','.join(ADDRESSES)} {(folder / 'key.pub').read_text()}")
    (folder / "ssh_config").write_text(SSH_CLIENT.format(folder))
    (folder / "sshd_config").write_text(SSH_SERVER.format(folder))


@contextmanager
def running(folder):
    _write_settings(folder)
    with ExitStack() as stack:
        alpha, beta = hosts = [Host(name, folder, stack) for name in ADDRESSES]
        alpha.ask("ip", "link", "add", "cable", "type", "veth", "peer", "name", "cable", "netns", beta.pid)
        for host in hosts:
            host.ask("ip", "address", "add", f"{host.address}/24", "dev", "cable")
            host.ask("ip", "link", "set", "cable", "up")
        for host in hosts:

            def is_up(host=host):  # UCX skips a device that has no carrier yet
                listens = host.ask("ss", "--listening", "--tcp", "--no-header")
                return listens and "state UP" in host.ask("ip", "link", "show", "cable")

            options = "-f", folder / "sshd_config", "-o", f"ListenAddress={host.address}", "-o", "PidFile=none"
            host.serve("/usr/sbin/sshd", "-D", "-e", *options, until=is_up)
        yield hosts
