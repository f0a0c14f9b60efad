"""Views: the operations whose result has a formula. A rule gives that, or one for each result."""

from collections.abc import Callable

from . import arithmetic, layout
from .calls import Call, Function, functions, table
from .formula import Formula

VIEWS: dict[Function, Callable[[Formula, Call], layout.Formulas]] = table(
    {
        layout.reshaped: "view reshape flatten unflatten squeeze unsqueeze",
        layout.moved: "transpose permute movedim moveaxis swapaxes swapdims t T mT",
        layout.cut: "narrow select index_select split chunk unbind",
        layout.indexed: "__getitem__",
        layout.cast: "to type type_as float double half bfloat16 cpu cuda",
        layout.copied: "contiguous clone detach data",
        arithmetic.multiplied: "mul multiply mul_",
        arithmetic.divided: "div divide true_divide __truediv__ div_ __idiv__ __itruediv__",
        arithmetic.negated: "neg negative neg_",
        arithmetic.added: "add add_",
        arithmetic.subtracted: "sub subtract sub_",
        arithmetic.capped: "tanh sigmoid tanh_ sigmoid_",
        arithmetic.filled: "masked_fill masked_fill_",
        arithmetic.assigned: "__setitem__",
        arithmetic.normalised: "softmax log_softmax",
        arithmetic.exp_or_log: "exp log",
    }
)
IN_PLACE = functions(
    "mul_ div_ __idiv__ __itruediv__ neg_ add_ sub_ tanh_ sigmoid_ masked_fill_ __setitem__"
)
DETACHING = functions("detach data")
COMMUTING = functions("mul multiply add")  # the logits may be the second argument
