"""A script that pickles a MAT file's variables to its output. It imports nothing of ours, to start quickly."""

import io
import pickle
import sys
from pathlib import Path
from typing import Any


def variables_or_complaint(path: Path) -> dict[str, Any] | str:
    try:
        from scipy.io import loadmat

        with path.open("rb") as file:
            start = file.read(128)
            # scipy takes a header that starts with a zero byte for version 4.
            is_blank = 0 in start[:4] and start[126:] in (b"IM", b"MI")
            source = io.BytesIO(b"MAT " + start[4:] + file.read()) if is_blank else file
            return dict(loadmat(source, simplify_cells=True))
    except Exception as error:
        return str(error) or type(error).__name__


if __name__ == "__main__":
    pickle.dump(variables_or_complaint(Path(sys.argv[1])), sys.stdout.buffer, protocol=5)
