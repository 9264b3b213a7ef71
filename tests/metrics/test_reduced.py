"""Scores from side information alone."""

import pytest
import torch

from torchiqa import create


@pytest.mark.parametrize("name", ["rred", "wang05"])
def test_saved_features_stand_in_for_the_reference(name, pair8, tmp_path):
    metric, path = create(name), tmp_path / "side.npz"
    features = metric.features(pair8[1])
    assert features.numel() <= 256 * 256 / 36
    metric.save_features(path, features)
    assert torch.equal(metric(pair8[0], features=metric.load_features(path)), metric(*pair8))
    with pytest.raises(ValueError, match="Score with that spec"):
        create(name, color="y709").load_features(path)
    with pytest.raises(ValueError, match="features have shape"):
        metric(pair8[0], features=features[:, :2])


def test_wang05_sends_the_authors_features(tid_pairs):
    features = create("wang05:preset=paper").features(tid_pairs[1][0])[0]
    # From Wang's program, for the first and the last band of reference I03.
    assert features[0].tolist() == pytest.approx([0.000746875, 0.2375, 0.001])
    assert features[5].tolist() == pytest.approx([1.24609375, 0.35625, 0])
