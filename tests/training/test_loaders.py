"""A loader's options are followed or refused."""

import pytest
import torch
from torch.utils import data

from drotorch.common.sampling import BatchStream
from tests.support.training_job import problem

NUMBERS = list(range(12))


@pytest.mark.parametrize("name", ["batch_sampler", "sampler", "collate_fn"])
def test_an_option_at_dataloaders_default_changes_nothing(name):
    assert [len(batch.indices) for batch in problem().loader(16, **{name: None})] == [16, 15]


def test_a_batch_size_that_the_batch_sampler_would_overrule_is_refused():
    batches = data.BatchSampler(range(31), 10, drop_last=True)
    assert [len(batch.indices) for batch in problem().loader(10, batch_sampler=batches)] == [10] * 3
    with pytest.raises(ValueError, match="batch_size=16"):
        problem().loader(16, batch_sampler=batches)


class EvenOnly(data.BatchSampler):
    def __iter__(self):
        return ([index for index in batch if index % 2 == 0] for batch in super().__iter__())


class Bare(data.BatchSampler):
    def __init__(self):
        pass

    def __iter__(self):
        return iter([[3, 1], [2]])


class FirstHalf(data.RandomSampler):
    def __iter__(self):
        return (index for index in super().__iter__() if index < 6)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"batch_sampler": Bare()}, [1, 2, 3]),
        ({"batch_sampler": EvenOnly(data.RandomSampler(NUMBERS), 4, False)}, NUMBERS[::2]),
        ({"batch_sampler": [[0, 1], [1, 5]]}, [0, 1, 1, 5]),
        ({"sampler": data.RandomSampler(range(5))}, NUMBERS[:5]),
        ({"sampler": FirstHalf(NUMBERS)}, NUMBERS[:6]),
        ({"shuffle": True, "batch_size": 5, "drop_last": True}, NUMBERS),
    ],
)
def test_a_full_pass_reads_the_samples_that_the_sampler_stands_for(options, expected):
    stream = BatchStream(data.DataLoader(NUMBERS, **options), seed=0)
    assert sorted(torch.cat([batch for batch, _ in stream.full_pass()]).tolist()) == expected


def test_a_sampler_of_other_samples_in_each_epoch_is_refused():
    class Drawing(data.Sampler):
        def __iter__(self):
            return iter(torch.randint(12, (12,)).tolist())

    torch.manual_seed(0)
    with pytest.raises(ValueError, match="other samples in each epoch"):
        BatchStream(data.DataLoader(NUMBERS, 4, sampler=Drawing()), seed=0)


class Noise(data.Dataset):
    def __len__(self):
        return 6

    def __getitem__(self, index):
        return torch.rand(())


def test_workers_draw_anew_for_each_batch_and_epoch_and_alike_however_they_are_run():
    def drawn(**options):
        stream = BatchStream(data.DataLoader(Noise(), 2, **options), seed=0)
        return torch.cat([stream.batch_at(position)[0] for position in range(6)])

    first = drawn(num_workers=1)
    assert len(first.unique()) == 12 and first.equal(drawn(num_workers=2, persistent_workers=True))
