import pytest
import xarray as xr

import xvario as xv

pytestmark = pytest.mark.filterwarnings("ignore::xvario.XvarioWarning")

SITES = {"/north": xv.datasets.soil_samples(60), "/south/deep": xv.datasets.soil_samples(90)}
TREE = xr.DataTree.from_dict(SITES | {"/notes": xr.Dataset({"year": 2020})})


def test_each_node_gets_its_own_variogram_model_and_map():
    models = TREE.vario.estimate("zinc").vario.fit("spherical")
    targets = xr.DataTree.from_dict({path: xv.grid(each, shape=3) for path, each in SITES.items()})
    maps = TREE.vario.krige("zinc", model=models, target=targets)
    assert list(models) == list(SITES)
    for path, site in SITES.items():
        model = site.vario.estimate("zinc").vario.fit("spherical")
        expected = site.vario.krige("zinc", model=model, target=xv.grid(site, shape=3))
        xr.testing.assert_identical(maps[path].to_dataset(), expected)


def test_faults_name_their_node():
    with pytest.raises(ValueError, match="No node"):
        TREE.vario.estimate("gold")
    with pytest.raises(ValueError, match="not for /south/deep"):
        TREE.vario.cross_validate("zinc", model={"/north": xv.Power()})
    with pytest.raises(ValueError, match="node '/north'"):
        TREE.vario.estimate()


def test_a_parent_whose_result_does_not_align_with_its_childs():
    site = SITES["/north"]
    tree = xr.DataTree.from_dict({"/": site, "/wide": site.assign_coords(x=site.x * 2)})
    with pytest.warns(xv.XvarioWarning, match="children called 'result'"):
        found = tree.vario.estimate("zinc")
    xr.testing.assert_identical(found["result"].to_dataset(), site.vario.estimate("zinc"))
