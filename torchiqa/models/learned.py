"""The base classes of metrics that need a fitted model."""

from typing import ClassVar

from torch import Tensor

from torchiqa.core.inputs.pair import Images, Pair
from torchiqa.core.metric import Metric
from torchiqa.models import regressors
from torchiqa.models.model import Model, Parts
from torchiqa.models.source import MODEL, ModelSource


class Modelled(Metric):
    """A metric with the option ``model``: ``"builtin"``, a path, or a ``Model``.

    The default colour is ``luma8``, because the models are fitted on 8-bit grey and these
    statistics see the rounding. Its gradient passes straight through.
    """

    kind = "none"
    needs_reference = False
    higher_is_better = False
    needs_float64 = True
    default_color = "luma8"
    fitted_options: ClassVar[tuple[str, ...]] = ()
    """Options that a model must share with its fit."""

    _source: ModelSource

    model = MODEL.but()

    def loaded(self) -> Model:
        return self._source.get({key: getattr(self, key) for key in self.fitted_options})

    def prepare(self) -> None:
        self.loaded()

    def _fingerprint(self) -> str | None:
        known = super()._fingerprint()
        return known and f"{known} {self.loaded().digest()}"


class Learned(Modelled):
    """Features, and a regressor from them to human ratings. A subclass writes ``describe``."""

    regressor: ClassVar[str] = "svr"
    """The kind that ``torchiqa fit`` trains."""

    def describe(self, pair: Pair) -> Tensor:
        """What can be measured without a model: (N, F)."""
        raise NotImplementedError

    def calibrate(self, described: Tensor, ratings: Tensor) -> Parts:
        """Parts of a new model beside its regressor."""
        return {}

    def calibrated(self, described: Tensor, model: Model) -> Tensor:
        """The regressor's input."""
        return described

    def features(self, distorted: Images, reference: Images | None = None) -> Tensor:
        """The features, (N, F). They need no model."""

        def work(pair: Pair) -> Tensor:
            described = self.describe(pair)
            return described if self.model is None else self.calibrated(described, self.loaded())

        return self._per_image(work, self._read_inputs(distorted, reference))

    def score(self, pair: Pair) -> Tensor:
        model = self.loaded()
        return regressors.predict(model, self.calibrated(self.describe(pair), model))
