import pytest

from dopplernet.estimator.records import Start
from dopplernet.formats.places.earth import EarthFrame
from dopplernet.formats.places.tables import for_targets, read_nodes, read_starts, read_truth
from dopplernet.formats.text import InputError

# At 48 degrees north, a thousandth of a degree is 74.625 m to the east, and 111.190 m to the north.
FRAME = EarthFrame(48.0, 11.0)


@pytest.mark.parametrize(
    "header",
    [
        "node,longitude,latitude,altitude",
        "Node,Lon,Lat,Alt (m)",
        "node,lng,lat,height",
        "node,x (deg),y (°),z",
        "node,x,y,z\n,degrees,degrees,m",
    ],
)
def test_degrees_become_metres_from_the_first_node(saved, caplog, header):
    places_m, frame = read_nodes(saved(f"{header}\nnew,,,1\na,11,48,2\nb,11.001,48,3\nc,11,48.001,4\n"))
    assert frame == FRAME
    assert [*places_m["a"], *places_m["b"], *places_m["c"]] == pytest.approx(
        [0, 0, 2, 74.625, 0, 3, 0, 111.19, 4], abs=1e-3
    )
    assert "of a, the origin, at latitude 48 and longitude 11" in caplog.text


def test_a_frame_may_be_turned_or_lie_on_the_date_line(saved):
    path = saved("node,lat,lon\na,48.001,11\n")
    assert read_nodes(path, FRAME._replace(x_bearing_deg=0)).places_m["a"] == pytest.approx((111.19, 0, 0), abs=1e-3)
    path = saved("node,lat,lon\na,48,179.9995\nb,48,-179.9995\n")
    assert read_nodes(path).places_m["b"] == pytest.approx((74.625, 0, 0), abs=1e-3)


def test_metres_stay_beside_degrees_and_give_the_frame_only_if_they_agree(saved):
    places_m, frame = read_nodes(saved("node,x,y,lat,lon\na,74.625,0,48,11.001\nb,0,111.19,48.001,11\n"))
    assert (places_m["a"], frame) == ((74.625, 0, 0), pytest.approx(FRAME, abs=1e-7))
    assert read_nodes(saved("node,x,y,lat,lon\na,0,74.625,48,11.001\nb,111.19,0,48.001,11\n")).frame is None


def test_starts_and_truth_are_in_the_nodes_frame(saved):
    start = read_starts(saved("target,lat,lon\ncart,48.001,11\n"), FRAME)["cart"]
    assert (start.x_m, start.y_m) == pytest.approx((0, 111.19), abs=1e-3)
    truth = for_targets(read_truth(saved("t_ms,lat,lon,alt_ft\n500,48,11.001,10\n"), FRAME), ["cart"])
    assert truth["cart"][0] == pytest.approx([0.5, 74.625, 0, 3.048], abs=1e-3)
    assert read_starts(saved("target,x,y\ncart,3,4\n"), FRAME) == {"cart": Start(3, 4, 0.2)}
    with pytest.raises(InputError, match="the nodes are in metres"):
        read_starts(saved("target,lat,lon\ncart,48,11\n"), None)
    with pytest.raises(InputError, match="look like degrees"):
        read_starts(saved("target,x,y\ncart,11.0001,48.0001\n"), FRAME)
    with pytest.raises(InputError, match=r"line 2: it is over 100 km .* swapped"):
        read_starts(saved("target,lat,lon\ncart,11,48\n"), FRAME)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("node,x,y\na,11.5,48.1\nb,11.5002,48.1001", "line 1: .* look like degrees; .* longitude and latitude"),
        ("node,lat,lon\na,-122.4,37.7", "line 2: latitude is -122.4"),
        ("node,lat,lon\na,48,11\nb,0,0", "line 3: it is over 100 km"),
        ("node,x (deg),y (m)\na,11,48", "the column 'y' has the unit 'm'"),
    ],
)
def test_doubtful_places_are_refused(saved, content, words):
    with pytest.raises(InputError, match=words):
        read_nodes(saved(content))


def test_a_tiny_layout_is_taken_if_it_says_metres_or_lies_at_the_origin(saved):
    assert read_nodes(saved("node,x (m),y\na,11.5,48.1\nb,11.51,48.1")).places_m["b"] == (11.51, 48.1, 0)
    assert read_nodes(saved("node,x,y\na,0,0\nb,0.03,0.02")).places_m["b"] == (0.03, 0.02, 0)


@pytest.mark.parametrize(("other", "is_doubted"), [("2.5", True), ("0", False), ("", False)])
def test_a_blank_height_is_0_and_is_named_if_the_others_are_not(saved, caplog, other, is_doubted):
    assert read_nodes(saved(f"node,x,y,z\nm,,,\na,0,0,{other}\nb,5,0,\n")).places_m["b"] == (5, 0, 0)
    assert ("no height is given for b, m, so z is taken as 0" in caplog.text) == is_doubted
