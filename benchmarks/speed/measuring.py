"""Times and peak memory, each from a process of its own, and the tables that show them."""

import multiprocessing
import resource
import statistics
import sys
import time
from importlib.util import find_spec
from typing import Any, NamedTuple

TIME_LIMIT = 240
COLUMNS = ["first call", "warm", "warm CPU", "peak memory"]

# A child that this process started directly would inherit its peak memory.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload([])


class Unfinished(Exception):
    """A measurement failed, took too long, or needs a package that is missing."""


class Timing(NamedTuple):
    """Seconds, bytes, and whatever the case has to say about its answer."""

    first: float
    warm: float
    cpu: float
    peak: int
    outcome: Any

    def cells(self):
        return [seconds(self.first), seconds(self.warm), seconds(self.cpu), megabytes(self.peak)]


def isolated(function, *arguments):
    """``function(*arguments)``, from a new process."""
    receiver, sender = _CONTEXT.Pipe(duplex=False)
    process = _CONTEXT.Process(target=_reply, args=(sender, function, arguments))
    process.start()
    sender.close()
    try:
        if not receiver.poll(TIME_LIMIT):
            raise Unfinished(f"it took more than {TIME_LIMIT} s.")
        result = receiver.recv()
        process.join(10)
    except EOFError:
        raise Unfinished("its process failed.") from None
    finally:
        process.kill()
    return result


def _reply(sender, function, arguments):
    sender.send(function(*arguments))


def time_once(call):
    """The seconds on the clock, the seconds of CPU, and the result."""
    clock, cpu = time.perf_counter(), time.process_time()
    result = call()
    return time.perf_counter() - clock, time.process_time() - cpu, result


def time_calls(call, repeats, judge=lambda result: None, warm_up=None):
    """Time a first call, then ``repeats`` warm ones. ``judge`` sums up the last result.

    A call that is too long to repeat can have a smaller one as its first, in ``warm_up``.
    """
    first = time_once(warm_up or call)[0]
    durations = []
    for _ in range(repeats):
        *duration, result = time_once(call)
        durations.append(duration)
    clock, cpu = map(statistics.median, zip(*durations, strict=True))
    return Timing(first, clock, cpu, peak_memory(), judge(result))


def peak_memory():
    """The most bytes that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def require(package):
    if find_spec(package) is None:
        raise Unfinished(f"it needs {package}, which `make bench` installs.")


def seconds(value):
    if value < 1:
        return f"{1000 * value:.3g} ms"
    return f"{value:.3g} s" if value < 100 else f"{value:,.0f} s"


def megabytes(value):
    return f"{value / 1e6:,.0f} MB"


def times(ratio):
    return f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.2f}×"


def goal(text, met):
    return f"- {text}: **{'met' if met else 'missed'}**."


def section(title, introduction, header, rows, *notes):
    """A heading, a paragraph, a table and a list, in Markdown."""
    table = ["| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows]]
    return "\n".join([f"## {title}", "", introduction, "", *table, "", *notes]).rstrip() + "\n"
