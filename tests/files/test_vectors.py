"""Reading shapefiles, folders of Parquet, and collections that come in pages."""

import json
import shutil
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pandas as pd
import pytest

import xvario as xv
from xvario.files.location import Location
from xvario.files.opening import open_data

geopandas = pytest.importorskip("geopandas")
pytest.importorskip("pyarrow")
pytestmark = pytest.mark.filterwarnings("error::xvario.XvarioWarning")


def gauges(heights=None):
    points = geopandas.points_from_xy([8, 9, 10], [50, 51, 52], heights)
    return geopandas.GeoDataFrame({"v": [1.5, 2.5, 3.5]}, geometry=points, crs=4326)


def assert_gauges(table):
    assert table.v.values.tolist() == [1.5, 2.5, 3.5]
    np.testing.assert_allclose([table.lon, table.lat], [[8, 9, 10], [50, 51, 52]])


@pytest.fixture
def shapefile(tmp_path):
    gauges().to_file(tmp_path / "rain.shp")
    return tmp_path / "rain.shp"


def test_a_shapefile_on_the_web(shapefile, serve_folder, tmp_path):
    url = serve_folder()
    assert_gauges(xv.open_table(f"{url}/rain.shp?token=rain.shp"))
    assert_gauges(open_data(Location.of(f"{url}/rain.shp")))
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_name(path.name.upper()))
    assert_gauges(xv.open_table(f"{url}/RAIN.SHP"))


def test_zipped_shapefiles(tmp_path, serve_folder):
    (tmp_path / "all" / "data").mkdir(parents=True)
    gauges().to_file(tmp_path / "all" / "data" / "rain.shp")
    shutil.make_archive(tmp_path / "one", "zip", tmp_path / "all")
    assert_gauges(xv.open_table(f"{serve_folder()}/one.zip"))
    gauges()[:1].to_file(tmp_path / "all" / "snow.shp")
    archive = shutil.make_archive(tmp_path / "two", "zip", tmp_path / "all")
    with pytest.raises(ValueError, match="sheet="):
        xv.open_table(archive)
    assert_gauges(xv.open_table(archive, sheet="rain"))


@pytest.mark.parametrize("ending", [".prj", ".dbf", ".shx"])
@pytest.mark.parametrize("status", [403, 503])
def test_a_part_that_is_withheld_is_not_absent(shapefile, serve_folder, ending, status):
    with pytest.raises(OSError, match=f"rain{ending}") as raised:
        xv.open_table(f"{serve_folder({ending: status})}/rain.shp")
    assert not isinstance(raised.value, FileNotFoundError)


@pytest.mark.parametrize("ending", [".prj", ".dbf", ".shp"])
@pytest.mark.parametrize("kept", [5, -30])
def test_a_part_that_is_cut_short(shapefile, ending, kept):
    part = shapefile.with_suffix(ending)
    part.write_bytes(part.read_bytes()[:kept])
    with pytest.raises(ValueError, match=part.name):
        xv.open_table(shapefile)


def test_a_projection_may_be_absent_or_overridden(shapefile):
    shapefile.with_suffix(".prj").write_text("nonsense")
    assert_gauges(xv.open_table(shapefile, crs=4326))
    shapefile.with_suffix(".prj").unlink()
    assert xv.open_table(shapefile).x.values.tolist() == [8, 9, 10]


@pytest.mark.parametrize("chunks", [None, 2])
def test_partitions_become_columns(tmp_path, chunks):
    rows = [
        {"station": station, "date": f"2024-01-0{day}", "x": x, "y": 0.0, "v": 10 * x + day}
        for station, x in (("007", 1.5), ("7", 2.5), ("a/b c", 3.5))
        for day in (1, 2)
    ]
    folder = tmp_path / "year=1" / "rain"
    pd.DataFrame(rows).to_parquet(folder, partition_cols=["station", "date", "x"])
    table = open_data(Location.of(folder), chunks)
    assert set(table.variables) == {"station", "time", "x", "y", "v"}
    assert table.station.values.tolist() == ["007", "7", "a/b c"]
    assert table.time.dt.day.values.tolist() == [1, 2]
    assert table.x.values.tolist() == [1.5, 2.5, 3.5]
    assert table.v.values.tolist() == [[16, 17], [26, 27], [36, 37]]


@pytest.mark.parametrize("chunks", [None, 2])
def test_later_files_may_have_more_columns_or_wider_types(tmp_path, chunks):
    pd.DataFrame({"x": [1], "v": [2]}).to_parquet(tmp_path / "0.parquet")
    pd.DataFrame({"x": [2.5], "v": [3], "w": [4.0]}).to_parquet(tmp_path / "1.parquet")
    (tmp_path / "_SUCCESS").touch()
    table = xv.open_table(tmp_path, chunks=chunks)
    np.testing.assert_array_equal([table.x, table.w], [[1, 2.5], [np.nan, 4]])
    (tmp_path / "_delta_log").mkdir()
    with pytest.raises(ValueError, match="deleted rows"):
        xv.open_table(tmp_path)


def test_a_folder_of_geoparquet_in_two_systems(tmp_path):
    for zone, frame in enumerate([gauges()[:2], gauges()[2:].to_crs(32632)]):
        (tmp_path / f"zone={zone}").mkdir()
        frame.to_parquet(tmp_path / f"zone={zone}" / "0.parquet")
    table = xv.open_table(tmp_path)
    assert_gauges(table)
    assert table.zone.values.tolist() == [0, 0, 1]


@pytest.mark.parametrize("suffix", [".gpkg", ".shp", ".geojson", ".parquet"])
@pytest.mark.parametrize("steps", [1, 2])
def test_points_keep_their_z_from_file_to_file(tmp_path, suffix, steps):
    frame = pd.concat([gauges([5, -20, 7.5]).assign(time=step) for step in range(steps)])
    path = tmp_path / f"holes{suffix}"
    frame.to_parquet(path) if suffix == ".parquet" else frame.to_file(path)
    holes = xv.open_table(path)
    assert holes.z.values.tolist() == [5, -20, 7.5]
    target = holes.drop_vars(["v", "time"])
    xv.write(xv.krige(holes, "v", model=xv.Power(), target=target), tmp_path / "out.gpkg")
    assert set(geopandas.read_file(tmp_path / "out.gpkg").geometry.z) == {5, -20, 7.5}


@pytest.mark.parametrize(
    ("crs", "positive", "expected"),
    [("32632", "up", 30), ("32632", "down", -30), ("32632+8228", "up", 30 / 0.3048)],
)
def test_a_result_in_three_dimensions_has_points_with_z(tmp_path, crs, positive, expected):
    (tmp_path / "a.csv").write_text("x [m],y [m],z [m],v\n0,0,10,1\n0,0,30,2\n5,5,30,4\n")
    cores = xv.open_table(tmp_path / "a.csv", crs=f"EPSG:{crs}")
    cores.z.attrs["positive"] = positive
    xv.write(xv.krige(cores, "v", model=xv.Power(), target=cores), tmp_path / "a.gpkg")
    assert geopandas.read_file(tmp_path / "a.gpkg").geometry.z[1] == pytest.approx(expected)
    back = xv.open_table(tmp_path / "a.gpkg")
    with pytest.warns(xv.XvarioWarning, match="differ in 'z'"):
        xv.krige(back, "v", model=xv.Power(), target=back)


def feature(number, north_first=False):
    place = [50.0, number / 10] if north_first else [number / 10, 50.0]
    geometry = {"type": "Point", "coordinates": place}
    return {"type": "Feature", "geometry": geometry, "properties": {"v": number}}


def collection(seen, count=60, most=25, link_in="body", crs=None, refuses=False, fails_at=None):
    """Answer as OGC API - Features does, with 5 features to a page unless more are asked for."""

    def answer(request):
        query = {
            key: int(value[0]) for key, value in parse_qs(urlsplit(request.path).query).items()
        }
        seen.append(query)
        start = query.get("offset", 0)
        limit = query.get("limit", 5)
        if (refuses and limit > most) or start == fails_at:
            return 400, b"", {}
        limit = min(limit, most)
        features = [feature(n, crs is not None) for n in range(count)[start : start + limit]]
        page = {"type": "FeatureCollection", "features": features, "numberMatched": count}
        headers = {"Content-Crs": f"<http://www.opengis.net/def/crs/EPSG/0/{crs}>"} if crs else {}
        following = f"?offset={start + limit}&limit={limit}"
        if start + limit < count and link_in == "body":
            page["links"] = [{"rel": "next", "href": following}]
        if start + limit < count and link_in == "header":
            headers["Link"] = f'<?>; rel="self", <{following}>; type="text/json"; rel="next"'
        return 200, json.dumps(page).encode(), headers

    return answer


@pytest.mark.parametrize("name", ["items", "items.json", "items.geojson"])
@pytest.mark.parametrize("server", [{}, {"link_in": "header"}, {"crs": 4258}, {"refuses": True}])
def test_all_pages_are_read(serve, name, server):
    seen = []
    table = xv.open_table(f"{serve(collection(seen, **server))}/{name}")
    assert table.v.values.tolist() == list(range(60))
    np.testing.assert_allclose(table.lon, np.arange(60) / 10)
    assert sum("offset" in query for query in seen) == (11 if "refuses" in server else 2)


def test_a_collection_that_cannot_be_completed_says_so(serve):
    with pytest.raises(OSError, match="400"):
        xv.open_table(f"{serve(collection([], fails_at=50))}/items")
    with pytest.warns(xv.XvarioWarning, match="5 of 60"):
        xv.open_table(f"{serve(collection([], link_in=None))}/items")


@pytest.mark.parametrize("sign", ["links", "numberMatched", "properties"])
def test_a_saved_page_is_warned_of_and_leads_nowhere(tmp_path, serve, sign):
    seen = []
    signs = {
        "links": [{"rel": "next", "href": f"{serve(collection(seen))}/items"}],
        "numberMatched": 2,
        "properties": {"exceededTransferLimit": True},
    }
    page = {"type": "FeatureCollection", "features": [feature(1)], sign: signs[sign]}
    (tmp_path / "page.geojson").write_text(json.dumps(page))
    with pytest.warns(xv.XvarioWarning, match="only a part"):
        xv.open_table(tmp_path / "page.geojson")
    assert not seen


def test_credentials_stay_with_their_server(serve):
    tokens = {}

    def server(name, links):
        def answer(request):
            tokens[name] = request.headers.get("Authorization")
            page = {"features": [feature(len(links))], "links": links}
            return 200, json.dumps(page).encode(), {}

        return serve(answer)

    first = server("first", [{"rel": "next", "href": server("second", [])}])
    options = {"headers": {"Authorization": "made-up"}}
    assert xv.open_table(f"{first}/items", storage_options=options).v.size == 2
    assert tokens == {"first": "made-up", "second": None}
