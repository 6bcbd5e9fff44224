"""Files: checkpoints, stored PSFs and results."""

from hpcnrg.store.folder import (
    RESULT,
    SCAN,
    Folder,
    read_expected,
    record_paths,
    result_physics,
    result_stamp,
    stored_physics,
)
from hpcnrg.store.formats import Physics, Settled, choice_fields, loop_meta, sweep_tasks
from hpcnrg.store.records import Damaged, Pieces, Record
from hpcnrg.store.result import (
    ORBITAL_AXES,
    Result,
    ResultWriter,
    browse,
    has_spin_symmetry,
    is_scan,
    load,
    orbital_count,
    orbital_entries,
    whole_of,
    writing_result,
)
