"""What an output folder holds, without changing it or waiting for its job."""

from collections import Counter
from pathlib import Path

from hpcnrg.dmft.checkpoint import FOLDER, open_loop
from hpcnrg.errors import InputError
from hpcnrg.store import RESULT, Damaged, Record, lock, read_expected, record_paths, result_stamp


def status(root: Path) -> str:
    paths, (expected, earlier_result) = record_paths(root), read_expected(root)
    if not (paths or expected or (root / RESULT).exists() or (root / FOLDER).is_dir()):
        raise InputError(f"{root} holds no calculation. Name the output folder of a run.")
    holder, good, details = lock.holder(root), set(), []
    for path in paths:
        try:
            record = Record.open(path)
            record.verify()
        except Damaged as damage:
            if not holder:  # a running job replaces and removes checkpoints
                details.append(f"Warning: {damage}")
            continue
        if "next_shell" in record.meta:
            kind = "Chain" if "sectors" in record.meta else "Sweep"
            details.append(f"{kind} {path.stem} resumes at shell {record.meta['next_shell']}")
        else:
            good.add(str(path.relative_to(root)))
    wanted, done = (Counter(Path(x).stem.split("_")[1] for x in names) for names in (expected, good & set(expected)))
    titles = {kind: "Diagonalized chains" if kind == "shells" else f"{kind} PSFs" for kind in wanted}
    lines = [f"{titles[kind]}: {done[kind]} of {count}" for kind, count in wanted.items()]
    if loop := open_loop(root, lambda damage: details.append(f"Warning: {damage}")):
        ending = "converged" if loop.meta["converged"] else "not converged"
        lines.insert(0, f"DMFT: {loop.meta['iterations']} iterations, {ending}, change {loop.meta['change']:.1e}")
    stamp = result_stamp(root)
    if stamp and stamp == earlier_result:
        details.append(f"{RESULT} is from an earlier run")
    if holder:
        state = f"running ({holder})"
    elif good >= set(expected) and stamp not in (None, earlier_result):
        state = f"finished, the result is {root / RESULT}"
    else:
        state = "incomplete and not running; `hpcnrg run` resumes it"
    return "\n".join([f"{root}: {state}", *lines, *details])
