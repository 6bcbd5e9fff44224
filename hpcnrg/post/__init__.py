"""What all outputs share. An output needs only the names below (docs/architecture.md)."""

from hpcnrg.accuracy import Needs
from hpcnrg.post.advice import Covered, Limit
from hpcnrg.post.context import Context
from hpcnrg.post.input import Input
from hpcnrg.post.output import Automatic, Cost, Output, Requests
from hpcnrg.post.setup import Setup
