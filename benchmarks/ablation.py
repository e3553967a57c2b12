"""What each step of the default method buys: added one by one, then taken away from the whole."""

from dataclasses import replace

import numpy as np

from benchmarks import regression_sets as sets
from benchmarks import streams
from lgcn_runtime.network.growth import AUTO
from lgcn_trainer.base.dataset import Dataset
from lgcn_trainer.base.threads import team
from lgcn_trainer.fit.auto import RECIPE, Plan, default_nodes
from lgcn_trainer.fit.methods import fit_model
from lgcn_trainer.fit.settings import PAPER_RECIPES, Settings
from lgcn_trainer.prepare.screening import screen, unscreened
from lgcn_trainer.prepare.training_set import training_set
from lgcn_trainer.training import train

UNIFORM = PAPER_RECIPES["lightgcnet-ii"]
PLAIN_ANGLE = replace(AUTO, shortlist=0)
UNCHOSEN = Plan(polish_steps=0, validate=False, ridge=3e-5, recipe=AUTO, nets=1)
STEPS = {
    "lightgcnet-ii, with auto's node limit": None,
    "+ standardised, linear terms first, spikes": replace(UNCHOSEN, recipe=UNIFORM),
    "+ centred candidates of mixed scales": replace(UNCHOSEN, recipe=PLAIN_ANGLE),
    "+ angle outside the span": UNCHOSEN,
    "+ nodes and ridge chosen": Plan(polish_steps=0, recipe=AUTO, nets=1),
    "+ polish": Plan(recipe=AUTO, nets=1),
    "+ steps along one input": Plan(recipe=RECIPE, nets=1),
    "+ the mean of several nets: auto": Plan(),
    "auto with the paper's pools": Plan(recipe=UNIFORM),
    "auto with nothing chosen": Plan(validate=False, ridge=3e-5),
}


def measure(plan, seed, data):
    inputs, target, test_inputs, test_target = data
    names = tuple(f"c{index}" for index in range(inputs.shape[1]))
    dataset = Dataset(None, inputs, target[:, None], names, ("y",))
    if plan is None:
        settings = Settings("lightgcnet-ii", seed=seed, max_nodes=default_nodes(len(names)))
    else:
        settings = Settings(seed=seed, plan=plan)
    with team() as threads:
        model = fit_model(
            training_set(dataset, (screen if plan else unscreened)(dataset)), settings, threads
        ).model
    return sets.rmse(model.predict(test_inputs), test_target), model.nodes


def main():
    args = sets.parser(__doc__, seeds=5).parse_args()
    cases = {
        name: list(sets.splits(args.data, name, range(args.seeds))) for name in sets.TRAINING_ROWS
    }
    rows = []
    for label, plan in STEPS.items():
        errors, nodes = np.mean([[measure(plan, *c) for c in each] for each in cases.values()], 1).T
        figures = (*errors, sets.geometric_mean(errors[1:]), nodes[1:].mean())
        rows.append([label, *(f"{figure:.3g}" for figure in figures)])
    header = ["Step", *cases, "Geometric mean", "Nodes"]
    sets.print_table(
        f"Test RMSE, {args.seeds} seeds; the means leave the function out", header, rows
    )

    rows = []
    timed = {
        "simulated mill": streams.mill("normal", seed=0),
        "debutanizer": streams.debutanizer(args.data),
        "air quality": streams.air_quality(args.data),
        "gas turbine": streams.gas_turbine(args.data),
    }
    for name, stream in timed.items():
        dataset = stream.measured.head(stream.train_rows)
        without, chosen = (train(dataset, history=history).model for history in ((), "auto"))
        constants = ", ".join(f"{constant / chosen.period:g}" for constant in chosen.history)
        errors = (f"{model.held_out_rmse[0]:.3g}" for model in (without, chosen))
        rows.append([name, *errors, constants or "none"])
    header = ["Data", "No history", "History auto", "Constants, in rows"]
    sets.print_table("RMSE on the latest fifth of the training rows", header, rows)


if __name__ == "__main__":
    main()
