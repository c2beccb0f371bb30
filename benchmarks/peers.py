"""sklmm beside other packages: the time, the peak memory and the deviance that each reaches.

Each package has a process of its own under a cap on time and on memory, and they take turns.
PEERS_PYTHON and PYSR3_PYTHON name the interpreters that have the Python peers. With --checkout, the
only peer is the sklmm in that folder, which must have its kernels built. Linux only.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import show
from side_by_side.fit import numeric_columns
from side_by_side.work import MODELS, Model, table_of

import sklmm

SCRIPTS = Path(__file__).with_name("side_by_side")
IN_R = ("lme4", "lmerTest", "glmmTMB", "nlme")
PEERS = {
    "fit": [
        "lme4",
        "glmmTMB",
        "nlme",
        "statsmodels",
        "GPBoost",
        "mixedlm",
        "mixedlm-rs",
        "interlace-lme",
        "lme-python",
    ],
    "step": ["lmerTest"],  # beside select, from the same formula
    "lasso": ["pysr3"],  # beside the default search, both with a diagonal covariance
}
ROUNDS, TURN = 5, 0.3  # each process fits again and again for a turn of this many seconds
# Two checkouts differ by a few percent, which takes many short turns to see on a shared machine.
CLOSE_TURN, CLOSE_SECONDS = 0.05, 15
SLOW = 3.0  # a first fit that takes longer is the only one
PAUSE = 0.15  # until the last process's idle threads have stopped spinning
SAME_DEVIANCE = 0.01


class Process:
    """One package, ready to fit."""

    def __init__(self, name: str, folder: str, seconds: float, gib: float) -> None:
        self.name, self.seconds, self.turns, self.failure = name, seconds, [], None
        self.is_peer, environment = name != "sklmm" and os.sep not in name, None
        if os.sep in name:  # another checkout
            name, environment = "sklmm", os.environ | {"PYTHONPATH": name}
        variable = {"sklmm": "", "pysr3": "PYSR3_PYTHON"}.get(name, "PEERS_PYTHON")
        command = [os.environ.get(variable, sys.executable), SCRIPTS / "fit.py"]
        cap = int(gib * 2**30)
        try:
            self._child = subprocess.Popen(
                [*(["Rscript", SCRIPTS / "fit.R"] if name in IN_R else command), name, folder],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                text=True,
                env=environment,
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
            )
        except FileNotFoundError:
            self._child, self.failure = None, "not installed"
        else:
            self._answer(5 * seconds)

    def _answer(self, seconds: float) -> dict:
        (timer := threading.Timer(seconds, self._child.kill)).start()
        line = next((each for each in self._child.stdout if each.startswith("@")), None)
        silence = {"failure": f"over {seconds:g} s" if timer.finished.is_set() else "fails"}
        timer.cancel()
        answer = json.loads(line[1:]) if line else silence
        self.failure = answer.get("failure")
        return answer

    def take_turn(self, seconds: float) -> None:
        """The first turn is one fit, which counts only if it is slow."""
        if self.failure or (self.is_peer and self.turns and self.turns[0]["seconds"] > SLOW):
            return self.close()
        time.sleep(PAUSE)
        print(seconds if self.turns else 0, file=self._child.stdin, flush=True)
        return self.turns.append(self._answer(self.seconds))

    def close(self) -> None:
        if self._child is not None:
            self._child.kill()
            self._child.wait()

    def result(self) -> dict:
        if self.failure:
            return {"failure": self.failure}
        seconds = np.median([each["seconds"] for each in self.turns[1:] or self.turns])
        return self.turns[-1] | {"seconds": seconds}


def write_job(folder: Path, task: str, model: Model, data: pd.DataFrame) -> None:
    """The columns as doubles, which R and Python both read quickly. Text goes as codes."""
    used = [model.response, *":".join(model.fixed).split(":"), *model.random]
    columns, levels = dict(data[list(dict.fromkeys(used))].items()), {}
    for name, column in columns.items():
        if column.dtype.kind not in "iuf":
            columns[name], distinct = pd.factorize(column, sort=True)
            levels[name] = distinct.tolist()
    np.array(list(columns.values()), dtype=float).tofile(folder / "values")
    job = {name: getattr(model, name) for name in ("formula", "fixed_formula", "bars")}
    job |= asdict(model) | {"task": task, "columns": list(columns), "levels": levels}
    if task == "lasso":  # pysr3 must be told the residual variance
        job["sigma"] = sklmm.lmer(model.formula, data).sigma2_ ** 0.5
    (folder / "job.json").write_text(json.dumps(job))


def refitted_bic(model: Model, data: pd.DataFrame, selection: dict) -> float:
    """Two lassos' own criteria cannot be compared, so their selections are refitted by ML."""
    (group,), slopes = model.random, [each for each in selection["random"] if each != "intercept"]
    columns = numeric_columns(model, data).add_prefix("_")
    bar = " + ".join([str(int("intercept" in selection["random"])), *(f"`_{j}`" for j in slopes)])
    terms = ["1", *(f"`_{each}`" for each in selection["fixed"])]
    terms += [f"({bar} || {group})"] * bool(selection["random"])
    table = columns.join(data[[group, model.response]])
    return sklmm.lmer(f"{model.response} ~ {' + '.join(terms)}", table, reml=False).bic_


def compare(name: str, task: str, data: pd.DataFrame, args: argparse.Namespace) -> list[dict]:
    model = MODELS[name] if task == "fit" else replace(MODELS[name], **MODELS[name].wider)
    peers = [each for each in PEERS[task] if each in args.peers]
    if task != "fit" and (model.family or name.startswith("crossed")):
        return []
    peers = [str(args.checkout.resolve())] if args.checkout else peers
    if not peers or (task == "lasso" and (len(model.random) > 1 or model.time)):
        return [
            {"work": name, "task": task, "package": each, "failure": "cannot state it"}
            for each in peers
        ]
    with tempfile.TemporaryDirectory() as folder:
        write_job(Path(folder), task, model, data)
        processes = [Process(each, folder, args.seconds, args.gib) for each in ["sklmm", *peers]]
        turn, least = (CLOSE_TURN, CLOSE_SECONDS) if args.checkout else (TURN, 0)
        rounds, end = 0, time.perf_counter() + least
        while (rounds := rounds + 1) <= ROUNDS + 1 or time.perf_counter() < end:
            for process in processes:
                process.take_turn(turn)
    rows, ours = [], None
    for process in processes:
        process.close()
        if "fixed" in (result := process.result()):
            result["BIC"] = refitted_bic(model, data, result)
        ours = ours or result
        row = {"work": name, "task": task, "package": process.name}
        if kind := next(
            (k for k in ("REML", "ML", "BIC")[2 * (task != "fit") :] if k in result), None
        ):
            row |= {key: result[key] for key in ("seconds", "GiB")}
            row |= {"ratio": result["seconds"] / ours["seconds"], "by": kind}
            row |= {"deviance": result[kind], "above ours": round(result[kind] - ours[kind], 3)}
        rows.append(row | {"failure": result.get("failure")})
    return rows


def closest(rows: list[dict]) -> dict:
    """The fastest peer, whatever its deviance, and whether any peer found a lower one."""
    finished = [each for each in rows[1:] if not each["failure"]]
    best = min(finished, key=lambda each: each["seconds"], default={})
    lower = [each["package"] for each in finished if each["above ours"] < -SAME_DEVIANCE]
    ours = {key: rows[0].get(key) for key in ("work", "task", "seconds")}
    return ours | {
        "peer": best.get("package"),
        "ratio": best.get("ratio"),
        "lower": " ".join(lower),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    everyone = [each for peers in PEERS.values() for each in peers]
    parser.add_argument("--work", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--peers", nargs="+", choices=everyone, default=everyone)
    parser.add_argument("--checkout", type=Path)
    parser.add_argument("--seconds", type=float, default=30, help="the cap on one fit")
    parser.add_argument("--gib", type=float, default=8, help="the cap on a process's address space")
    arguments, summary = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for work in arguments.work:
        for kind in PEERS if (table := table_of(work)) is not None else ():
            if results := compare(work, kind, table, arguments):
                show(results)
                summary += [closest(results)] * (len(results) > 1)
    show(summary)
