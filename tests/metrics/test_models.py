"""Model files, downloads from a local server, and fitting."""

import copy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.io import loadmat
from sklearn.datasets import load_svmlight_file
from sklearn.svm import SVR

from tests.harness import needs
from torchiqa import create, data, fitting, read_image
from torchiqa.evaluation import load_database
from torchiqa.fitting import training
from torchiqa.io.arrays import save_arrays
from torchiqa.io.writing import write_image
from torchiqa.models import Model, downloads, regressors
from torchiqa.transforms import distributions, scene

LEARNED = ["brisque", "biqi", "bliinds2", "diivine", "cornia", "m3", "nferm", "tclt", "svd_q"]


def test_distribution_fits_agree_with_scipy():
    samples = torch.from_numpy(stats.gennorm(0.7, scale=3).rvs((1, 1, 500, 500), 0))
    assert distributions.fit_gaussian(samples.flatten())[0] == pytest.approx(0.7, abs=0.01)
    skewed = torch.where(samples < 0, samples, 2 * samples).flatten()
    skewed = torch.cat([skewed, skewed[skewed > 0]])[None, None, :300_000].view(1, 1, 500, -1)
    fit = distributions.fit_asymmetric(
        scene.signed_moments(skewed, height=500, width=600, pairs=False)
    )
    assert [scale.item() for scale in fit.scales()] == pytest.approx([3, 6], rel=0.1)
    sizes = samples.abs().flatten()[:300]
    shape, _, scale = stats.weibull_min.fit(sizes, floc=0)
    assert [t.item() for t in distributions.fit_weibull(sizes)] == pytest.approx(
        [scale, shape], rel=1e-4
    )
    assert torch.autograd.gradcheck(distributions.fit_weibull, sizes[:20].requires_grad_())


@pytest.mark.parametrize("name", [n for n in LEARNED if n != "brisque"])
def test_without_a_model_the_error_gives_the_command(name, pair8):
    metric = create(name)
    inputs = pair8[: 1 + metric.needs_reference]
    assert metric.features(*inputs).isfinite().all()
    with pytest.raises(ValueError, match=f"torchiqa fit {name} DATA -o {name}.npz"):
        metric(*inputs)


def test_the_authors_files_by_file_or_folder_and_as_windows_saves_them(shared, tmp_path, pair8):
    folder = shared / "reference/models/brisque"
    (tmp_path / "MATLAB").mkdir()
    for path in folder.iterdir():
        (tmp_path / "MATLAB" / path.name).write_text(path.read_text(), "utf-8-sig", newline="\r\n")
    paths = (folder, folder / "allmodel", folder / "allrange", tmp_path)
    assert len({create("brisque", model=path)(pair8[0]).item() for path in paths}) == 1


def test_a_wrong_model_is_explained(tmp_path):
    (tmp_path / "notes.txt").write_text("no model")
    (tmp_path / "cut.npz").write_bytes((data.MODELS / "niqe.npz").read_bytes()[:999])
    save_arrays(tmp_path / "future.npz", "torchiqa-model", 99, {}, {})
    np.savez(tmp_path / "pickled.npz", header=np.array([print], object))
    for spec, model, message in (
        ("niqe", tmp_path / "absent", "does not exist"),
        ("niqe", tmp_path / "notes.txt", "does not hold the authors' niqe model"),
        ("niqe", tmp_path / "cut.npz", "damaged"),
        ("niqe", tmp_path / "pickled.npz", "damaged"),
        ("niqe", tmp_path / "future.npz", "newer torchiqa"),
        ("niqe", data.MODELS / "qac.npz", "a model for qac"),
        ("brisque", tmp_path, "needs the authors' file allmodel"),
        ("brisque", "builtin", "no builtin model"),
        ("il_niqe:size=200", "builtin", "fitted with size=524"),
    ):
        with pytest.raises(ValueError, match=message):
            create(spec, model=model).prepare()


@pytest.fixture
def mirror(mirror, shared):
    """With the authors' files at their pinned paths."""
    for metric, pinned in downloads.PINNED.items():
        for name in pinned.digests:
            target = mirror / pinned.repository / pinned.commit / name
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(shared / "reference/models" / metric / target.name, target)
    return mirror


@pytest.mark.parametrize("name", downloads.PINNED)
def test_the_first_use_downloads_and_shows_the_licence(name, mirror, shared, pair8, capsys):
    expected = create(name, model=shared / "reference/models" / name)(pair8[0])
    assert create(name)(pair8[0]) == expected
    assert "University of Texas" in capsys.readouterr().err
    shutil.rmtree(mirror)
    assert create(name)(pair8[0]) == expected
    assert not capsys.readouterr().err


def test_a_changed_download_is_refused(mirror):
    next(mirror.rglob("modelparameters.mat")).write_bytes(b"something else")
    with pytest.raises(ValueError, match="wrong SHA-256"):
        create("niqe").prepare()
    assert not list(Path(torch.hub.get_dir()).rglob("*.mat"))


def test_offline_the_error_says_where_the_files_go():
    with pytest.raises(ValueError, match=r"allmodel and .*allrange in .*torchiqa.brisque"):
        create("brisque").prepare()


def test_the_torch_regressor_is_scikit_learns():
    generator = np.random.default_rng(0)
    x, new = generator.uniform(-1, 1, (2, 60, 5))
    x[:2], y = [[-1], [1]], stats.zscore(x[:, 0] ** 2 + x[:, 1])
    parts = training.TRAINERS["svr"].train(
        training.Samples(7 * x + 3, 9 * y + 50, x[:, 0], x[:, 0]), cost=8, width=4
    )
    ours = regressors.predict(Model("brisque", parts, "svr"), torch.from_numpy(7 * new + 3))
    np.testing.assert_allclose(
        ours, 9 * SVR(C=8, gamma=4 / 5, epsilon=0.05).fit(x, y).predict(new) + 50, atol=0.05
    )


def test_a_fit_on_the_authors_live_features(shared):
    """Their own model of BLIINDS-II reaches 0.90 on the images that it was fitted on."""
    live = shared / "databases/live"
    stored = loadmat(
        shared / "reference/models/bliinds2/parameters_from_training.mat", squeeze_me=True
    )
    references = loadmat(live / "refnames_all.mat", squeeze_me=True)["refnames_all"].astype(str)
    model = fitting.fit_features(
        "bliinds2", stored["live_features"], stored["live_dmos"], references
    )
    assert model.provenance["held_out_srcc"] > 0.85
    features, ratings = load_svmlight_file(shared / "reference/models/nferm/train_ind.txt")
    entries = load_database(live, images=False).entries
    np.testing.assert_allclose(ratings, [entry.score for entry in entries], atol=1e-4)
    columns = [e.reference_name for e in entries], [e.type for e in entries]
    model = fitting.fit_features("biqi", features.toarray(), ratings, *columns)  # Two stages.
    assert model.provenance["held_out_srcc"] > 0.9


def test_held_out_references_do_not_leak():
    """Ratings that only the reference explains cannot be predicted for new references."""
    generator, groups = np.random.default_rng(0), np.repeat(np.arange(100), 3)
    features = generator.normal(size=(100, 8))[groups] + generator.normal(0, 0.01, (300, 8))
    model = fitting.fit_features("brisque", features, generator.normal(size=100)[groups], groups)
    assert abs(model.provenance["held_out_srcc"]) < 0.5
    assert (len(model.provenance["held_out"]), model.provenance["held_out_images"]) == (20, 60)


@pytest.fixture(scope="module")
def rated(shared, tmp_path_factory):
    """CSIQ's 42 rated images, cut to their centres, with ratings turned so that high is good."""
    folder, lines = tmp_path_factory.mktemp("rated"), ["distorted,reference,mos,type"]
    for entry in load_database(shared / "databases/csiq", partial=True).entries:
        for path in (entry.distorted, entry.reference):
            write_image(folder / path.name, read_image(path)[:, 192:320, 192:320])
        lines.append(
            f"{entry.distorted.name},{entry.reference.name},{1 - entry.score},{entry.type}"
        )
    (folder / "manifest.csv").write_text("\n".join(lines))
    return folder


GOOD = "--high-is", "good"


@pytest.mark.parametrize("name", LEARNED)
def test_fit_then_evaluate(name, rated, cli):
    said = cli("fit", name, rated, *GOOD, "-o", "model", "--splits", 2).stdout
    facts = Model.load("model").provenance
    assert f"{np.median(facts['splits']['fitted']):.4f}" in said.partition("in 2 splits")[2]
    assert facts["held_out_images"] == 6
    assert facts["mirrored"] == (name != "svd_q")
    lines = cli(
        "evaluate", rated, *GOOD, "-m", said.split()[-1], "--bootstrap", 0
    ).stdout.splitlines()
    assert float(lines[2].split()[3]) > 0.6


@pytest.mark.parametrize("name", ["niqe", "qac", "lpsi"])
def test_fit_on_pristine_photographs(name, cli, pair8):
    Path("photos").mkdir()
    for photo in ("camera", "chelsea", "coffee"):
        write_image(f"photos/{photo}.png", read_image(data.photograph(photo))[:, :288, 96:384])
    cli("fit", name, "photos", "-o", "own.npz")
    for model in ("own.npz", "builtin"):
        metric = create(name, model=model)
        noisy = pair8[1] / 255 + 0.2 * torch.randn(pair8[1].shape)
        assert (metric(pair8[1]) > metric(noisy.clamp(0, 1))).item() == metric.higher_is_better


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("psnr", "nothing to fit"),
        ("piqe", "nothing to fit"),
        ("niqe", "holds no images"),
        ("m3", "not a database"),
    ],
)
def test_a_mistaken_fit_is_explained(name, message, cli):
    assert message in cli("fit", name, ".", "-o", "model", status=2).stderr


def test_the_middling_value_of_ht_follows_a_fitted_models_scale(tid_pairs):
    """A model for ratings on 0..100, and the same for ratings on 0..1."""
    wide = Model.load(needs("brisque")["model"])
    narrow = copy.deepcopy(wide)
    for key in ("weights", "rho"):
        narrow.parts["regressor"][key] = narrow.parts["regressor"][key] / 100
    scores = (create("brisque+ht", model=m, k=0)(tid_pairs[0][:2]) for m in (wide, narrow))
    torch.testing.assert_close(*scores)
