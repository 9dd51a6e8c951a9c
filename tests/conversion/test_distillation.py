"""`fit` can follow a teacher, and leaves the caller's random numbers alone."""

import pytest
import torch
from torch import nn

from vecq_hw import VecQError
from vecq_hw.data import Samples
from vecq_hw.training import Recipe, fit

X = torch.randn(256, 4, generator=torch.Generator().manual_seed(0))
RECIPE = Recipe(epochs=25, batch_size=64, learning_rate=0.1, weight_decay=0.0)


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_student_learns_what_random_labels_cannot_teach(outputs):
    torch.manual_seed(0)
    teacher = nn.Sequential(nn.Linear(4, outputs, bias=False), nn.Dropout())
    teacher[0].weight.data *= 10
    samples = Samples(X.numpy(), torch.randint(max(2, outputs), (256,)).numpy())
    student = nn.Linear(4, outputs)
    fit(student, samples, RECIPE, teacher=teacher)
    wanted, got = (w - w.mean(0) * (outputs > 1) for w in (teacher[0].weight, student.weight))
    assert torch.cosine_similarity(wanted.flatten(), got.flatten(), 0) > 0.95 and teacher.training


def test_a_regression_ends_halfway_between_targets_and_teacher():
    torch.manual_seed(0)
    teacher, student = nn.Linear(4, 2), nn.Linear(4, 2)
    samples = Samples(X.numpy(), torch.zeros(256, 2).numpy())
    fit(student, samples, RECIPE, loss=nn.functional.mse_loss, teacher=teacher)
    torch.testing.assert_close(student.weight, teacher.weight / 2, atol=0.02, rtol=0)


def test_a_teacher_with_other_outputs_is_refused():
    with pytest.raises(VecQError, match="teacher gives outputs of shape"):
        fit(
            nn.Linear(4, 2),
            Samples(X.numpy(), (X[:, 0] > 0).long().numpy()),
            teacher=nn.Linear(4, 3),
        )


def test_the_global_generator_is_left_as_it_was():
    model, state = nn.Sequential(nn.Dropout(), nn.Linear(4, 2)), torch.get_rng_state()
    fit(model, Samples(X.numpy(), (X[:, 0] > 0).long().numpy()), Recipe(epochs=1))
    assert torch.equal(state, torch.get_rng_state())
