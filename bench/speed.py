"""Time each task beside its peer, at equal error, in one run.

    python bench/speed.py [--backend jax] [--only Bermudan] [--scale 8]

Our side gets what a user does: the plan from `jd.plan`, or no plan, at the default tolerance. The peer gets
its cheapest settings that meet the error on four parameter sets. The truth is a solve whose cautious estimate
is a fifth of the error or, under Heston, all of it.
"""

import re

import numpy as np
from measuring import compiled, host, milliseconds, on_device, parser, seconds, show, start
from tasks import TASKS, Task

import jdgpu as jd

PEER_SETS = 4


class Race:
    def __init__(self, task: Task, backend: str) -> None:
        self.task, self.backend, self.parameters = task, backend, task.draw(task.sets)
        first = on_device(self.parameters[:PEER_SETS], "numpy")
        self.truth = self.price(first, tol=task.error / (100 if task.sets == 1 else 500))
        model = task.model(*on_device(self.parameters, "numpy"))
        self.plan = jd.plan(task.option, model, task.market, method=task.method)
        self.settings = next(s for s in task.peer_settings if self.peer_error(s) <= task.error)
        print(
            f"{task.name}: {self.plan.method} {self.plan.nodes} x {self.plan.steps}; the peer {self.settings}"
        )

    def price(self, parameters, **settings):
        return jd.price(self.task.option, self.task.model(*parameters), self.task.market, **settings)

    def peer_error(self, settings):
        worst = 0.0
        for parameters, truth in zip(self.parameters[:PEER_SETS].tolist(), self.truth, strict=True):
            missed = np.abs(self.task.peer(parameters, *settings) - truth).max()
            worst = max(worst, np.nan_to_num(missed, nan=np.inf))
            if worst > self.task.error:
                break
        return worst

    def peer_time(self, settings):
        return seconds(lambda: self.task.peer(self.parameters[0].tolist(), *settings), 0.3)

    def batch(self, backend, method, under_jit=False):
        """Seconds a parameter set, and the prices."""
        columns = on_device(self.parameters, backend)
        run = compiled(lambda *c: self.price(c, method=method), backend if under_jit else "")
        return seconds(lambda: run(*columns)) / self.task.sets, host(run(*columns))

    def rows(self):
        task, peer = self.task, self.peer_time(self.settings)
        planned, prices = self.batch(self.backend, self.plan, under_jit=True)
        plain, checked = self.batch(self.backend, task.method)
        peer = min(peer, self.peer_time(self.settings))  # again, so that a slow spell does not flatter us
        on_numpy = self.batch("numpy", task.method)[0]
        # A checked price is several times nearer the truth than a plan's, so it stands in on the other sets.
        error = max(np.abs(prices[:PEER_SETS] - self.truth).max(), np.abs(prices - checked).max())

        def beside(time, target=0.0, other=peer):
            return f"{float(f'{other / time:.2g}'):g}×" + (" (missed)" if other / time < target else "")

        batched = [task.name, f"{task.peer_name} {milliseconds(peer)}", f"{task.target}×"]
        batched += [
            beside(planned, task.target),
            f"{error:.0e}",
            beside(plain, task.target / 2),
            beside(on_numpy),
        ]

        # The two take turns, because on some tasks they are closer than the machine is steady.
        one = self.parameters[0].tolist()
        theirs, ours = np.min(
            [(self.peer_time(()), seconds(lambda: self.price(one), 0.3)) for _ in range(2)], axis=0
        )
        alone = [
            task.name,
            milliseconds(ours),
            milliseconds(peer),
            milliseconds(theirs),
            f"{self.peer_error(()):.0e}",
        ]
        return batched, alone


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", default="", help="the tasks whose names match this pattern")
    arguments.add_argument("--scale", type=int, default=1, help="a factor on every batch's size")
    args = arguments.parse_args()
    start(args.backend)
    tasks = [task._replace(sets=task.sets * args.scale) if task.sets > 1 else task for task in TASKS]
    races = (Race(task, args.backend) for task in tasks if re.search(args.only, task.name))
    batched, alone = zip(*(race.rows() for race in races), strict=True)
    print("\nIn a batch, against the peer's milliseconds a parameter set\n")
    show(
        ["Task", "Peer", "Target", "Plan, under jit", "Its error", "Plain call", "Plain call, NumPy"], batched
    )
    print("Milliseconds for one plain call on NumPy\n")
    show(["Task", "jdgpu", "Peer, tuned", "Peer's defaults", "Their error"], alone)


if __name__ == "__main__":
    main()
