import torch

from lutllm_train.fitting.rotation import Readers, learn_rotation, random_rotation


def test_the_learned_rotation_keeps_large_ignored_directions_out_of_the_ones_that_matter():
    generator, size = torch.Generator().manual_seed(0), 32
    basis = random_rotation(size, generator)
    variance = torch.cat([torch.full((4,), 50.0), torch.ones(size - 4)])
    covariance, sensitivity = (basis * variance) @ basis.T, (basis / variance) @ basis.T
    readers = Readers(torch.zeros(1, size), covariance[None], sensitivity[None])

    def harm(rotation):
        return (
            (rotation.T @ covariance @ rotation).diagonal() * (rotation.T @ sensitivity @ rotation).diagonal()
        ).sum()

    learned = learn_rotation(readers, 0.2, 200, generator)
    torch.testing.assert_close(learned.T @ learned, torch.eye(size))
    assert harm(learned) < 1.2 * size  # by Cauchy-Schwarz no basis does better than `size`
    assert harm(random_rotation(size, generator)) > 5 * size
