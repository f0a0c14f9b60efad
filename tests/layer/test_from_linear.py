"""A layer made from a model's own trains that model's table and objective, or says why not."""

from collections import OrderedDict

import peft
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

from sampled_softmax import SampledSoftmax


def new_model():
    return nn.Sequential(OrderedDict(body=nn.Linear(4, 4), last=nn.Linear(4, 20)))


def assign(model):
    model.load_state_dict(new_model().state_dict(), assign=True)


def new_weight(model):
    model.last.weight = nn.Parameter(torch.randn(20, 4))


def new_module(model):
    model.last = nn.Linear(4, 20)


def modules_to_save(model):
    peft.get_peft_model(model, peft.LoraConfig(target_modules=["body"], modules_to_save=["last"]))


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("change", [assign, new_weight, new_module, modules_to_save])
def test_a_table_that_the_model_has_replaced_is_an_error(change, training):
    model, batch = new_model(), (torch.randn(3, 4), torch.arange(3))
    head = SampledSoftmax.from_linear(model.last, 8).train(training)
    head(*batch)
    change(model)
    with pytest.raises(RuntimeError, match="call from_linear again"):
        head(*batch)


def test_a_load_in_place_and_a_cast_are_followed():
    model, input, target = new_model(), torch.randn(3, 4).double(), torch.arange(3)
    head = SampledSoftmax.from_linear(model.last, 8).eval()
    model.load_state_dict(new_model().state_dict())
    model.double()
    assert_close(head(input, target), F.cross_entropy(model.last(input), target))


def test_a_subclass_is_refused_only_if_it_has_a_forward_of_its_own():
    class Renamed(nn.Linear):
        pass

    class Scaled(nn.Linear):
        def forward(self, input):
            return super().forward(input) / 8

    linear, input = Renamed(4, 20), torch.randn(3, 4)
    assert_close(SampledSoftmax.from_linear(linear, 8).logits(input), linear(input))
    with pytest.raises(TypeError, match="Scaled has a forward of its own"):
        SampledSoftmax.from_linear(Scaled(4, 20), 8)
