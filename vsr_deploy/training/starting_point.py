"""From `train`'s options to the model and the recipe that a run starts with.

Note [Runs of earlier formats]
Release 0.1.0 gave PGMH-AF a centred base frame whatever its input, and STAN a far longer run. A run that it began keeps
both: its weights have learnt to make up for that base frame, and its learning rate follows that length.
Releases up to 0.2.0 fine-tuned at the rate of a new model, and a run that they began keeps that rate.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec
import torch
from msgspec import structs

from vsr_deploy.bundle import WEIGHTS_FILE
from vsr_deploy.errors import ModelError, UsageError, one_line, unknown_name
from vsr_deploy.models import registry
from vsr_deploy.models.base import Recipe
from vsr_deploy.models.checkpoint import NamedModel, load_flow_weights, load_model, load_tensors, load_weights
from vsr_deploy.models.published import is_pickled
from vsr_deploy.training.degradations import TRAINING_DEGRADATIONS
from vsr_deploy.weights import shipped

logger = logging.getLogger(__name__)

FORMAT_1_STEPS = {("stan", "paper"): 2_153_733, ("stan", "custom"): 2_153_733}
FORMAT_1_SAMPLING = "bi"  # the degradation that every base frame was placed for
PRESET_FIELD = "guided"  # --preset chooses it


@dataclass(frozen=True)
class Request:
    """The options that shape the model and its recipe. None is the preset's own."""

    model: str
    preset: str | None
    scale: int | None
    seed: int
    weights: Path | None
    flow_weights: Path | None
    degradation: str | None
    batch: int | None
    patch: int | None
    rate: float | None
    multi_head_weight: float | None
    assignments: Sequence[str]  # each is FIELD=VALUE


@dataclass(frozen=True)
class StartingPoint:
    named: NamedModel
    recipe: Recipe
    pretrained: set[str]  # the submodules that don't start from random weights


def _weight_file(request: Request) -> Path | None:
    """A shipped model's name stands for its weights, at the scale that is asked for if it has that one."""
    if request.weights is None or request.weights.is_file():
        return request.weights
    folders = shipped().get(str(request.weights).lower())
    if folders is None:
        return request.weights
    scale = request.scale if request.scale in folders else max(folders)
    return folders[scale] / WEIGHTS_FILE


def _first_weights(request: Request) -> NamedModel:
    """A run may also start from the weights of a kindred model, such as `fast` for `general` or ×4 for ×2."""
    try:
        return load_model(request.model, request.preset, request.scale, request.weights)
    except UsageError:
        if request.weights is None or is_pickled(request.weights):
            raise
        kin = load_weights(request.weights)
        fresh = load_model(request.model, request.preset, request.scale or kin.model.scale, None)
        if not fresh.model.start_from(kin.model):
            raise
        logger.info("weights: %s starts from the layers it shares with %s ×%d", fresh.name, kin.name, kin.model.scale)
        return replace(fresh, provenance=kin.provenance)


def _parse_value(text: str) -> Any:
    try:
        return msgspec.json.decode(text.lower())
    except msgspec.DecodeError:
        return text


def _asked_changes(request: Request, named: NamedModel) -> dict[str, Any]:
    """The config's fields that the user gave values."""
    fields = [field for field in named.model.config.__struct_fields__ if field != PRESET_FIELD]
    changes = {}
    if request.multi_head_weight is not None:
        if "multi_head_weight" not in fields:
            raise UsageError(f"{named.name} has no multi-head loss: leave out --multi-head-weight")
        changes["multi_head_weight"] = request.multi_head_weight
    for assignment in request.assignments:
        field, equals, value = (part.strip() for part in assignment.partition("="))
        if not equals:
            raise UsageError(f"--set takes FIELD=VALUE, not {assignment!r}")
        if field not in fields:
            raise unknown_name(f"field of {named.name}", field, fields)
        if field in changes:
            raise UsageError(f"{field} is given twice: leave one out")
        changes[field] = _parse_value(value)
    return changes


def _reconfigured(named: NamedModel, changes: Mapping[str, Any], request: Request) -> NamedModel:
    """The model with other fields in its config. It keeps a file's weights, and draws random ones again."""
    config = named.model.config
    if not changes:
        return named
    try:
        changed = msgspec.convert(structs.asdict(config) | dict(changes), type(config))
    except msgspec.ValidationError as error:
        raise UsageError(f"--set doesn't suit {named.name}: {one_line(error).replace('$.', '')}") from None
    if changed == config:
        return named
    logger.info("%s departs from its preset: %s", named.name, dict(changes))
    torch.manual_seed(request.seed)
    model = registry.entry(named.name).model_class()(changed, named.model.scale)
    if request.weights:
        try:
            load_tensors(model, named.model.state_dict(), request.weights)
        except ModelError as error:
            raise UsageError(f"--set changes the layers, so leave out --weights: {error}") from None
    return replace(named, model=model)


def _recipe(named: NamedModel, request: Request) -> Recipe:
    if request.degradation not in (None, *TRAINING_DEGRADATIONS):
        raise unknown_name("degradation", str(request.degradation), TRAINING_DEGRADATIONS)
    if request.patch and request.patch % named.model.size_multiple:
        raise UsageError(f"--patch must be a multiple of {named.model.size_multiple} for this model")
    own = named.model.recipe(named.preset)
    return replace(
        own,
        degradation=request.degradation or own.degradation,
        batch=request.batch or own.batch,
        patch=request.patch or own.patch,
        rate=request.rate or own.rate,
    )


def _is_fine_tuning(named: NamedModel, request: Request) -> bool:
    """Whether the run starts from trained weights of this very model. Those of a kindred one have far more to learn."""
    if request.weights is None or is_pickled(request.weights) or not named.provenance.trained:
        return False
    stored = load_weights(request.weights)
    return (stored.name, stored.preset, stored.model.scale) == (named.name, named.preset, named.model.scale)


def starting_point(request: Request, begun_in_format: int) -> StartingPoint:
    torch.manual_seed(request.seed)  # also what gives every process the same first weights
    request = replace(request, weights=_weight_file(request))
    named = _first_weights(request)
    changes = {}
    if request.weights is None:
        degradation = FORMAT_1_SAMPLING if begun_in_format == 1 else _recipe(named, request).degradation
        changes = named.model.config_for_degradation(degradation)
    named = _reconfigured(named, changes | _asked_changes(request, named), request)

    pretrained = set()
    if named.provenance.trained:
        pretrained = {name for name, _ in named.model.named_children()}
    if request.flow_weights:
        load_flow_weights(named, request.flow_weights)
        pretrained.add("flow")

    recipe = _recipe(named, request)
    if begun_in_format > 2 and request.rate is None and _is_fine_tuning(named, request):
        recipe = replace(recipe, rate=recipe.tuning_rate or recipe.rate)
    if begun_in_format == 1:
        recipe = replace(recipe, steps=FORMAT_1_STEPS.get((named.name, named.preset), recipe.steps))
    return StartingPoint(named, recipe, pretrained)
