"""Which of a search's arguments go to its estimator, its splitter and its scorer."""

from collections.abc import Mapping, Sized
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.utils import _safe_indexing, indexable
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, get_routing_for_object

from drotorch.common.agreement import refuse_differing
from drotorch.common.ranks import Ranks
from drotorch.linear import inputs
from drotorch.linear.model_selection.splits import pooled

OWN_ARGUMENTS = ("sample_weight", "groups")


def router_of(search: Any) -> MetadataRouter:
    router = MetadataRouter(owner=type(search).__name__).add_self_request(search)
    router.add(estimator=search.estimator, method_mapping=MethodMapping().add(caller="fit", callee="fit"))
    router.add(splitter=search.cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
    scoring = MethodMapping().add(caller="fit", callee="score").add(caller="score", callee="score")
    return router.add(scorer=search.scoring, method_mapping=scoring)


class Metadata:
    """The weights, the groups and any routed arguments of one call of a search, in the order of X's rows."""

    def __init__(self, search: Any, method: str, X: Any, y: Any, given: Mapping[str, Any]) -> None:
        self.search, self.routes = search, get_config()["enable_metadata_routing"]
        others = given.keys() - set(OWN_ARGUMENTS)
        if unused := others - (router_of(search).consumes(method, others) if self.routes else set()):
            raise TypeError(
                f"{method} got {sorted(unused)}, which nothing requests. Further arguments need "
                "sklearn.set_config(enable_metadata_routing=True) and a request, as by set_score_request"
            )
        inputs.check_row_order(X, y)
        self.X, self.y = indexable(inputs.from_torch(X), inputs.from_torch(y))
        index = inputs.row_labels(X, y)
        self.per_row = {name for name in given if name in OWN_ARGUMENTS or _is_per_row(given[name], self.X)}
        self.given = {
            name: _aligned(name, value, index, self.X) if name in self.per_row else value
            for name, value in given.items()
            if value is not None
        }

    def of_validation(self, X: Any, y: Any, groups: Any) -> "Metadata":
        """The validation rows have their own groups, and no other argument for each row."""
        shared = {name: value for name, value in self.given.items() if name not in self.per_row}
        scored = self._sources(self.search.scoring, "score", "sample_weight").values()
        if lacking := set(scored) - {*shared, "sample_weight", *["groups"] * (groups is not None)}:
            raise ValueError(
                f"the scorer requests {sorted(lacking)}, but X_val has only groups, and those as groups_val"
            )
        groups = inputs.per_row("groups_val", groups, inputs.row_labels(X, y))
        return Metadata(self.search, "fit", X, y, {**shared, "groups": groups})

    def agree(self, ranks: Ranks) -> None:
        """Every rank must have the same arguments. One without weights has weights of 1."""
        if any(ranks.gather("sample_weight" in self.given)):
            with ranks.agreeing():
                weights = inputs.sample_weights(self.given.get("sample_weight"), np.shape(self.X)[0])
            self.given["sample_weight"] = weights
        refuse_differing(ranks, {"routed arguments": sorted(self.given), "use of routing": self.routes})

    def for_fit(self, name: str) -> Any:
        return self.given.get(self._sources(self.search.estimator, "fit", name).get(name, ""))

    def for_split(self) -> Any:
        return self.given.get(self._sources(self.search.cv, "split", "groups").get("groups", ""))

    def bound(self, scorer: Any, ranks: Ranks, places: Any = None) -> Any:
        """`scorer`, with what it requests of the rows at `places` on each rank."""
        if not (self.routes and scorer is self.search.scoring):
            return scorer
        arguments = {}
        for name, source in self._sources(scorer, "score", "sample_weight").items():
            value = self.given[source]
            if source in self.per_row and places is not None:
                (value,) = pooled(ranks, [_safe_indexing(value, places)])
            arguments[name] = value
        # The scorer's requests replace the estimator's weights.
        return lambda model, X, y, **_: scorer(model, X, y, **arguments)

    def _sources(self, consumer: Any, method: str, default: str) -> dict[str, str]:
        """By each parameter, the argument that it gets. Only a request can withhold one."""
        requests: dict[str, Any] = {default: True}
        if self.routes:
            requests |= getattr(getattr(get_routing_for_object(consumer), method, None), "requests", {})
        sources = {name: name if alias in (True, None) else alias for name, alias in requests.items()}
        return {name: source for name, source in sources.items() if source in self.given}


def _is_per_row(value: Any, X: Any) -> bool:
    return isinstance(value, Sized) and not isinstance(value, str | dict) and len(value) == np.shape(X)[0]


def _aligned(name: str, value: Any, index: Any, X: Any) -> Any:
    """Without their indices, a fold's weights and groups cannot be matched in another way than the whole."""
    value = inputs.per_row(name, value, index)
    if hasattr(value, "iloc"):
        # Pandas would round large integers beside a missing value or a column of floats.
        plain = isinstance(getattr(value, "dtype", None), np.dtype)
        value = value.to_numpy(None if plain or name == "sample_weight" else object)
    return indexable(X, inputs.from_torch(value))[1]
