"""Commands: a verb together with those that lead up to it, under one flat list of options.

``krige`` estimates a variogram, fits a model and kriges. Its options are the arguments of all
those verbs, and one that several of them have goes to each. The service's processes are the same.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import xvario as xv
from xvario.jobs.description import later_arguments
from xvario.jobs.options import LISTED, Option, option_for
from xvario.jobs.verbs import VERBS, Gives, Verb

# Options that make up the `Neighborhood` of a verb that kriges, with ``neighbors`` as its count.
NEIGHBORHOOD_OPTIONS = ("radius", "min_count", "sectors")

_GRID_OPTIONS = ("resolution", "shape", "levels")


@dataclass(frozen=True, eq=False)
class Command:
    verb: Verb

    @property
    def name(self) -> str:
        return self.verb.name

    @property
    def fits_model(self) -> bool:
        return self.verb.gives is Gives.MODEL or self.verb.needs("model")

    @cached_property
    def stages(self) -> list[Verb]:
        """Give the verbs that the command may run, its own among them."""
        leading = ("estimate", "fit", "likelihood") if self.fits_model else self.verb.reads[:1]
        stages = [VERBS[name] for name in leading]
        return stages if self.name in leading else [*stages, self.verb]

    @cached_property
    def options(self) -> dict[str, Option]:
        """Give all options by name, each with every section of the job that takes it."""
        options: dict[str, Option] = {}
        for option in (*data_options(), *self._target_options(), *self._verb_options()):
            earlier = options.get(option.name)
            if earlier:
                option = replace(earlier, destinations=earlier.destinations + option.destinations)
            options[option.name] = option
        if "zones" in options and any(stage.name == "estimate" for stage in self.stages):
            options["separate_zones"] = LISTED["separate_zones"]
        if self.fits_model:
            options["likelihood"] = LISTED["likelihood"]
        if self.verb.needs("model") and "neighbors" in self.verb.arguments:
            options |= {name: LISTED[name] for name in NEIGHBORHOOD_OPTIONS}
        return options

    def _target_options(self) -> list[Option]:
        if "target" not in self.verb.parameters:
            return []
        return [
            _sent_to(LISTED["target"], "target", "path"),
            *(_sent_to(option_for("target", xv.grid, key), "target", key) for key in _GRID_OPTIONS),
            _sent_to(LISTED["mask"], "target", "mask"),
        ]

    def _verb_options(self) -> list[Option]:
        """List an option for each argument of each stage, those of the command's own verb first."""
        options = []
        for stage in sorted(self.stages, key=lambda stage: stage is not self.verb):
            for argument in stage.arguments:
                if argument == "coords":  # [data] holds it for all verbs
                    continue
                option = option_for(stage.name, stage.function, argument)
                option = replace(option, name=self._option_name(stage, argument))
                options.append(_sent_to(option, stage.name, argument))
        return options

    def _option_name(self, stage: Verb, argument: str) -> str:
        """Name an option as its argument, unless that name means something else in another verb."""
        if (stage.name, argument) == ("estimate", "weights"):
            return "pair_weights"
        if (stage.name, argument) == ("likelihood", "neighbors") and self.verb.needs("model"):
            return "likelihood_neighbors"
        return argument


def data_options() -> list[Option]:
    """List the options that say which data to read, and how."""
    table_keys = [key for key in later_arguments(xv.open_table) if key != "storage_options"]
    options = [_sent_to(LISTED["data"], "data", "path")]
    for key in ("var", "coords", *table_keys):
        options.append(_sent_to(option_for("data", xv.open_table, key), "data", key))
    return options


def _sent_to(option: Option, section: str, key: str) -> Option:
    return replace(option, destinations=((section, key),))


def commands() -> dict[str, Command]:
    return {verb.name: Command(verb) for verb in VERBS.values() if verb.purpose}
