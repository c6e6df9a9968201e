"""Let `jax.export` save and load functions that take or return our results."""

import json

from jax import export

from jaxqr.boundary.solution import ImputedSolution, Solution
from jaxqr.inference import Inference, SlopeTest
from jaxqr.selection import CrossValidation
from jaxqr.tuning import Tuned


def register_results() -> None:
    """The saved names are the public ones, so that a class can move between modules."""
    for kind in (Tuned, SlopeTest):
        export.register_namedtuple_serialization(kind, serialized_name=f"jaxqr.{kind.__name__}")
    for record in (CrossValidation, Inference):
        export.register_pytree_node_serialization(
            record,
            serialized_name=f"jaxqr.{record.__name__}",
            serialize_auxdata=lambda static: json.dumps(static).encode(),
            deserialize_auxdata=lambda saved: tuple(json.loads(saved)),
        )
    # An empty list stands for no names, as in the functions that earlier releases saved.
    for solution in (Solution, ImputedSolution):
        export.register_pytree_node_serialization(
            solution,
            serialized_name=f"jaxqr.{solution.__name__}",
            serialize_auxdata=lambda static: json.dumps(static[0] or []).encode(),
            deserialize_auxdata=lambda saved: (tuple(json.loads(saved)) or None,),
        )
