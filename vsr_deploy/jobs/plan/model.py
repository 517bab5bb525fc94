"""Which model a job runs."""

from vsr_deploy.jobs.analysis import Analysis
from vsr_deploy.jobs.plan.sizes import wanted_scale
from vsr_deploy.jobs.request import Request
from vsr_deploy.runtime.loader import DEFAULT_MODEL, Loaded, load
from vsr_deploy.video.analysis.degradation import NO_DEGRADATION

RESTORING_MODEL = "restore"
MODEL_FOR_ANIMATION = "cartoon"


def choose_model(request: Request, analysis: Analysis) -> Loaded:
    scale = wanted_scale(analysis.source, request.options, analysis.crop)
    return load(request.options.model, scale, analysis.source.height, request.listener.say, shipped_choice(analysis))


def shipped_choice(analysis: Analysis) -> str:
    condition = analysis.condition
    if condition is None or condition.degradation == NO_DEGRADATION:
        return DEFAULT_MODEL
    if condition.animation == "yes":
        return MODEL_FOR_ANIMATION
    return RESTORING_MODEL


def explain_choice(analysis: Analysis, loaded: Loaded) -> tuple[str, ...]:
    """Why the video got this model, and how to overrule that. Nothing is said where the user named one."""
    condition = analysis.condition
    if condition is None:
        return ()
    model = shipped_choice(analysis)
    finding = condition.finding[0].upper() + condition.finding[1:]
    if loaded.picked_engine:
        return _engine_advice(finding, model, loaded.upscaler.manifest.name)
    if model == DEFAULT_MODEL:
        return (f"{finding}, so it gets {model} (--model {RESTORING_MODEL} removes noise, blur and blocks)",)
    if model == MODEL_FOR_ANIMATION:
        return (
            f"{finding}. It looks like animation, so it gets {model} (--model {RESTORING_MODEL} is for live action)",
        )
    choice = f"{finding}, so it gets {model} (--model {DEFAULT_MODEL} is for clean video)"
    if condition.animation == "maybe":
        return choice, f"It may be animation. If it is, --model {MODEL_FOR_ANIMATION} gives cleaner lines"
    return (choice,)


def _engine_advice(finding: str, better: str, engines_model: str) -> tuple[str, ...]:
    """The newest engine is taken whatever the video looks like, and may be of a model that restores nothing."""
    if better in (DEFAULT_MODEL, engines_model):
        return ()
    return (f"{finding}, so --model {better} would suit it better than this engine of {engines_model}",)
