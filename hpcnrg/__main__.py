import sys

from hpcnrg.cli.main import main

sys.exit(main())
