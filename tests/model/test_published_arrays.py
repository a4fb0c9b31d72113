"""Population tables and contact matrices as they are published."""

import pytest
from readers import BANDS, parameter

from jaxepi.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::jaxepi.errors.InputWarning")

MATRIX = [[7.5, 2, 0.25], [1.5, 6, 3], [0.5, 4, 2.5]]
WIDE = "Country,Code,Year,Total,0-4,5-17,18+\nAland,8,2020,100,30,50,20\nBland,9,2020,6,1,2,3\n"
STACKED = "setting,age,0-4,5-17,18+\nhome,0-4,7,1,0\nhome,5-17,1,6,1\nhome,18+,0,1,2\n"
STACKED += "away,0-4,0.5,1,0.25\naway,5-17,0.5,0,2\naway,18+,0.5,3,0.5\n"


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("lower.age.limit,n\n18,20\n0,30\n5,50\n", {}),
        ("n,lower.age.limit\n20,18\n30,0\n50,5\n", {}),
        ("country,year,lower.age.limit,n\nA,2020,18,20\nA,2020,0,30\nA,2020,5,50\n", {"column": "n"}),
        ("band,n\n18_Inf,20\n00_05,30\n05_18,50\n", {}),
        ("band,n\nY_GE18,20\nY_LT5,30\nY5-17,50\n", {}),
        ("band,n\nAged 18 and over,20\nUnder 5,30\nAged 5 to 17 years,50\n", {}),
        ("band,n\n18+,20\n0-4,30\n5-17,50\n", {"labels": ["0-5", "5-18", "18+"]}),
        ("band,n\n18+,20\n0-4,30\n5-17,50\n", {"labels": [0, 5, 18]}),
        ("from,n\n18,20\n0,30\n5,50\n", {"labels": ["young", "mid", "late"], "by": "from"}),
        (WIDE, {"where": {"country": "Aland"}}),
        ("land,pop_00_05,pop_05_18,pop_18_100\nA,30,50,20\n", {}),
        (WIDE, {"where": {"code": 8}}),
        ("land,0,5,18\nA,30,50,20\nB,1,2,3\n", {"where": {"land": "A"}}),
        ("sex,0-4,5-9,10-17,18-64,65+\nf,20,10,10,5,5\nm,10,10,20,5,5\n", {"repeated": "sum"}),
        ("sex,age,n\nf,0-4,10\nm,0-4,20\nf,5-17,25\nm,5-17,25\nf,18+,20\nm,18+,0\n", {"repeated": "sum"}),
        (
            "age,n\n"
            + "".join(f"{age},{ {0: 30, 17: 50, 18: 5, 29: 15}.get(age, 0) }\n" for age in range(30)),
            {"repeated": "sum"},
        ),
    ],
)
def test_a_population(saved, text, keys):
    assert parameter("x[age]", table=saved(text), **keys) == [30, 50, 20]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (
            "     to\nfrom [0,5) [5,18) [18,Inf)\n [0,5) 7.5 2.0 0.25\n [5,18) 1.5 6 3\n [18,Inf) 0.5 4 2.5\n",
            {},
        ),
        ("      [0, 5) [5, 18) 18+\n[0, 5) 7.5 2 0.25\n[5, 18) 1.5 6 3\n18+ 0.5 4 2.5\n", {}),
        ("     [,1] [,2] [,3]\n[1,]  7.5    2 0.25\n[2,]  1.5    6 3.00\n[3,]  0.5    4 2.50\n", {}),
        ("  [,1] [,2]\n[1,] 7.5 2\n[2,] 1.5 6\n[3,] 0.5 4\n  [,3]\n[1,] 0.25\n[2,] 3\n[3,] 2.5\n", {}),
        (
            "$matrix\n   to\nfrom [0,5) [5,18)\n [0,5) 7.5 2\n [5,18) 1.5 6\n 18+ 0.5 4\n"
            "   to\nfrom 18+\n [0,5) 0.25\n [5,18) 3\n 18+ 2.5\n",
            {},
        ),
        ("age,[0,5),[5,18),18+\n[0,5),7.5,2,0.25\n[5,18),1.5,6,3\n18+,0.5,4,2.5\n", {}),
        (",18_plus,00_05,05_18\n05_18,3,1.5,6\n18_plus,2.5,0.5,4\n00_05,0.25,7.5,2\n", {}),
        ("age,18,0,5\n5,3,1.5,6\n18,2.5,0.5,4\n0,0.25,7.5,2\n", {}),
        (STACKED, {"repeated": "sum"}),
        (
            "year,age,0-4,5-17,18+\n1,0-4,7.5,2,0.25\n1,5-17,1.5,6,3\n1,18+,0.5,4,2.5\n2,0-4,1,1,1\n",
            {"where": {"year": 1}},
        ),
    ],
)
def test_a_matrix(saved, text, keys):
    assert parameter("x[age, age]", table=saved(text), **keys) == MATRIX


def test_a_matrix_for_each_place(saved):
    text = STACKED.replace("home", "port").replace("away", "hill")
    assert parameter("x[site, age, age]", table=saved(text))[1] == [[7, 1, 0], [1, 6, 1], [0, 1, 2]]


@pytest.mark.parametrize(
    ("text", "key", "keys", "said"),
    [
        (WIDE, "x[age]", {}, 'where = { Country = "Aland" }'),
        (STACKED, "x[age, age]", {}, 'where = { setting = "home" }'),
        ("age,n\n0-4,1\n5-9,1\n10-17,1\n18+,1\n", "x[age]", {}, "'5-9' is not a group.*repeated = \"sum\""),
        ("land,0-4,5-9,10-17,18+\nA,1,1,1,1\n", "x[age]", {}, 'repeated = "sum"'),
        ("age,n\n0-4,1\n5-17,2\n5-9,1\n10-17,1\n18+,1\n", "x[age]", {"repeated": "sum"}, "overlaps"),
        (
            "age,n\n0-4,1\n5-9,1\n15-17,1\n18+,1\n",
            "x[age]",
            {"repeated": "sum"},
            "leaves out the ages from 10",
        ),
        ("age,n\n0-4,1\n5-9,1\n18+,1\n", "x[age]", {"repeated": "sum"}, "no band after '5-9'"),
        ("age,n\n0-4,1\n5-19,1\n20+,1\n", "x[age]", {"repeated": "sum"}, "'5-19' is not a group"),
        ("age,n\n0,1\n5,1\n20,1\n", "x[age]", {}, "is not a group"),
        ("age,n\n0-4,1\nTotal,3\n5-17,1\n18+,1\n", "x[age]", {}, "list the others in `where`"),
        (
            "from,to,n\n0-4,0-4,1\n5-9,0-4,1\n10-17,0-4,1\n",
            "x[age, age]",
            {"repeated": "sum"},
            "'5-9' is not a group",
        ),
    ],
)
def test_refusals(saved, text, key, keys, said):
    with pytest.raises(InputError, match=said):
        parameter(key, table=saved(text), **keys)


@pytest.mark.parametrize(
    ("text", "labels", "said"),
    [
        ("lower.age.limit,x\n18,1\n5,2\n0,3\n", ["young", "mid", "late"], 'by = "lower.age.limit"'),
        ("lower.age.limit,x\n18,1\n5,2\n0,3\n", 3, 'by = "lower.age.limit"'),
        ("lower.age.limit,x\nabout 18,1\n5,2\n0,3\n", BANDS, "does not rise"),
        ("age_mid,x\n40,1\n11,2\n2,3\n", BANDS, "'age_mid' does not"),
        ("lower.age.limit,x\n0,1\n20,2\n65,3\n", BANDS, "does not agree with their ages"),
        (
            "band,x\n00_05,1\n05_18,2\n18_80,3\n",
            BANDS,
            r"end with '18_80', which is taken to complete '18\+'",
        ),
        ("land,0-4,5-9,10-14,15+\nA,1,2,3,4\n", ["0-4", "5-9", "10-14"], r"no group of age holds '15\+'"),
    ],
)
def test_warnings(saved, text, labels, said):
    with pytest.warns(InputWarning, match=said):
        assert parameter("x[age]", labels, table=saved(text)) == [1, 2, 3]
