"""Every choice model, by the name that saved rules know it by."""

from fastcomp._choice.interface import ChoiceModel
from fastcomp._choice.logit.model import LogitChoice
from fastcomp._choice.threshold.model import ThresholdChoice

CHOICE_MODELS: dict[str, type[ChoiceModel]] = {"threshold": ThresholdChoice, "logit": LogitChoice}
