"""The planner's child process, which reads one problem per line and answers each with one line.

Problems and plans are JSON, and any other answer is an error message. The process ends when the daemon closes its
standard input.
"""

import os
import signal
import sys

from optimizer.errors import SolverError
from optimizer.planner import make_plan
from optimizer.problem import Problem


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the daemon, which then stops this process
    answers = os.fdopen(os.dup(1), "w", encoding="utf-8")
    os.dup2(2, 1)  # whatever a library prints must not end up in an answer
    for line in sys.stdin.buffer:
        try:
            answer = make_plan(Problem.model_validate_json(line)).model_dump_json()
        except SolverError as error:
            answer = str(error)
        try:
            print(answer, file=answers, flush=True)
        except BrokenPipeError:
            os._exit(0)


if __name__ == "__main__":
    main()
