"""Which model a job runs."""

from vsr_deploy.jobs.analysis import Analysis
from vsr_deploy.jobs.plan.sizes import wanted_scale
from vsr_deploy.jobs.request import Request
from vsr_deploy.runtime.loader import DEFAULT_MODEL, Loaded, load
from vsr_deploy.video.analysis.wear import NO_WEAR

MODEL_FOR_WEAR = "restore"


def choose_model(request: Request, analysis: Analysis) -> Loaded:
    scale = wanted_scale(analysis.source, request.options, analysis.crop)
    return load(request.options.model, scale, analysis.source.height, request.listener.say, shipped_choice(analysis))


def shipped_choice(analysis: Analysis) -> str:
    return DEFAULT_MODEL if analysis.wear in (None, NO_WEAR) else MODEL_FOR_WEAR


def explain_choice(analysis: Analysis, loaded: Loaded) -> tuple[str, ...]:
    """Why the wear led to this model, and how to overrule it. Nothing is said where the wear had no say."""
    if analysis.wear is None:
        return ()
    if loaded.picked_engine:
        return _engine_advice(analysis, loaded)
    if analysis.wear == NO_WEAR:
        return (f"The video shows no wear, so it gets {DEFAULT_MODEL} (--model {MODEL_FOR_WEAR} cleans it anyway)",)
    return (
        f"The video looks {analysis.wear}, so it gets {MODEL_FOR_WEAR} (--model {DEFAULT_MODEL} leaves the wear in)",
    )


def _engine_advice(analysis: Analysis, loaded: Loaded) -> tuple[str, ...]:
    """The newest engine is taken whatever the video looks like, and may be of a model that leaves the wear in."""
    better = shipped_choice(analysis)
    name = loaded.upscaler.manifest.name
    if better in (DEFAULT_MODEL, name):
        return ()
    return (f"The video looks {analysis.wear}, so --model {better} would suit it better than this engine of {name}",)
