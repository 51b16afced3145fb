"""The program's entry, and its exit codes. It imports little, so that an early Ctrl-C is caught too."""

import io
import sys

from daq_sampler.errors import DaqSamplerError, InputError

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


def exit_code_of(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    return BAD_INPUT if isinstance(error, InputError) else FAILED


def main() -> None:
    # A legacy Windows code page has no µ or Ω, and a result must not be lost to that.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace", line_buffering=True)
    try:
        from daq_sampler.cli.app import build_app

        build_app()(prog_name="daq-sampler")
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except (DaqSamplerError, OSError) as error:
        print(f"Error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        sys.exit(exit_code_of(error))
    except MemoryError:
        sys.exit("Error: this needs more memory than there is. Use fewer samples or tones, or close other programs.")
