"""What the pages say, without a browser."""

import json
import re
import shlex
import string
from pathlib import Path

import msgspec
import pytest
from babel.messages.pofile import read_po
from msgspec.structs import replace

from busproof.wire import notices
from busproof.wire.admin import Waive
from busproof.wire.ledger_notices import StatusChange, StatusNotice, WaiverNotice
from busproof.wire.position_notices import SIGNALS, Trust, TrustChange, TrustNotice
from busproof.wire.replies import ShapeReply, VehicleReply
from busproof.wire.rules import Rules
from busproof_web.selection import KINDS
from busproof_web.settings import AuditFiles, Chain, Tiles
from tests.frontend.messages import PACKAGE, messages
from tests.frontend.rig import every_page
from tests.frontend.sources import ListSource, fine, run
from tests.harness import MIDNIGHT

DAY = 86_400


def test_every_message_is_translated_with_the_same_blanks():
    with (PACKAGE / "translations" / "pt_BR.po").open("rb") as file:
        catalogue = {entry.id: entry.string for entry in read_po(file) if entry.id}
    assert [message for message in messages() if not catalogue.get(message)] == []
    assert set(catalogue) - set(messages()) == set()
    for english, portuguese in catalogue.items():
        blanks = [sorted(re.findall(r"%\(\w+\)s|\{\w+\}", str(t))) for t in (english, portuguese)]
        assert blanks[0] == blanks[1], english
        # Templates trust the catalogue, and put its text in attributes too.
        assert not set("".join(portuguese)) & set('"<>&'), english
        assert "%" not in re.sub(r"%\(\w+\)s", "", "".join(portuguese)), english


def test_the_language_comes_from_the_browser_until_one_is_chosen(rig):
    client = rig(ListSource()).client
    for accepted, title in (("pt-PT,en;q=0.5", "Visão geral"), ("de,en;q=0.8", "Overview")):
        assert f"<h1>{title}" in client.get("/", headers={"Accept-Language": accepted}).text
    client.get("/?lang=pt-BR")
    assert '<html lang="pt-BR">' in client.get("/", headers={"Accept-Language": "en"}).text


def test_an_empty_deployment_has_pages(rig):
    site = rig(ListSource())
    assert "No report has been judged yet" in site.text("/")
    for path in ("/fines", "/operators", "/lines", "/vehicles", "/waivers", "/timetable"):
        assert "busproof" in site.text(path)
    for path in ("/live", "/trips", "/statements", "/appeals", "/appeals/open", "/waivers/new"):
        assert "busproof" in site.text(path)
    assert site.client.get("/api/fines").json == {"fines": [], "total": 0, "page": 1, "pages": 1}


def test_every_answer_carries_a_strict_policy(rig, city):
    client = rig(city, streets=None).client
    for path in (*every_page(city), "/nowhere", "/api/fines", "/fines.csv", "/static/site.js"):
        with client.get(path) as reply:
            policy = reply.headers["Content-Security-Policy"]
        sources = {source for rule in policy.split(";") for source in rule.split()[1:]}
        assert policy.startswith("default-src 'none'") and sources == {"'none'", "'self'"}
        assert reply.headers["X-Content-Type-Options"] == "nosniff"


def test_tiles_open_the_policy_to_their_images_alone(rig):
    tiles = Tiles("https://{s}.tiles.example.org/{z}/{x}/{y}.png?key=1", "Example")
    policy = rig(ListSource(), tiles=tiles).client.get("/").headers["Content-Security-Policy"]
    assert policy.endswith("; img-src 'self' data: https://*.tiles.example.org")
    assert policy.count("example") == 1


def test_the_overview_adds_up_the_back_ends_own_notices(rig, city):
    page = rig(city).text("/")
    standing = [entry for entry in city.fines() if entry.id != city.cancelled.id]
    assert {entry.kind for entry in standing} == set(KINDS)
    owed = sum(entry.amount_cents for entry in standing) / 100
    assert f"Fines {len(standing)} Cancelled, and not counted: 1 Amount owed R${owed:,.2f}" in page
    epochs = city.decoded(notices.EpochNotice)
    assert f"Bus-minutes reported: {sum(sum(e.verdicts.values()) for e in epochs):,}" in page
    assert "Reports judged up to 2 Mar 2026, 09:10" in page


@pytest.mark.parametrize(
    ("span_s", "step"),
    [(0, "Each minute"), (7200, "Every 5"), (DAY, "Each hour"), (40 * DAY, "Each day"),
     (300 * DAY, "Each week"), (900 * DAY, "Each month"), (9000 * DAY, "Each year")],
)  # fmt: skip
def test_the_chart_holds_every_fine_at_any_scale(rig, span_s, step):
    rules = notices.RulesNotice(1, 0, Rules(timezone="America/St_Johns"))
    spread = [fine(f"f{n}", MIDNIGHT + span_s * n // 29) for n in range(30)]
    page = rig(ListSource(rules, *spread)).client.get("/").text
    (series,) = json.loads(re.search('id="timeline">(.*?)</script>', page)[1])["series"]
    assert step in page and len(series["count"]) <= 64
    assert (sum(series["count"]), sum(series["amount"])) == (30, 3000)


def test_punctuality_leaves_out_runs_whose_position_was_rejected(rig):
    runs = [run(), run(MIDNIGHT + DAY, line="M", late=11), run(on_time=500, position_rejected=True)]
    site = rig(ListSource(notices.RunsNotice(1, runs)))
    assert "On time 53.3% Stop visits judged: 30" in site.text("/")
    assert "On time 80% Stop visits judged: 10" in site.text("/line?id=L")
    assert "On time 40% Stop visits judged: 20" in site.text("/operator?id=A&from=2026-03-03")


def test_delivered_kilometres_count_only_what_was_assessed(rig):
    days = {
        "2026-03-02": [("L", "A", 100_000, 59_999, None), ("M", "A", 300_000, 300_000, None)],
        "2026-03-03": [("L", "A", 100_000, 10_000, "not_watched")],
    }
    published = [
        notices.ServiceDayNotice(1, date, [notices.LineDay(*line) for line in lines])
        for date, lines in days.items()
    ]
    site = rig(ListSource(*published))
    line = site.text("/line?id=L")
    assert "Kilometres delivered 59.9% 60 km of 100 km planned" in line
    assert "3 Mar 2026 100 km 10 km Not assessed The ticks or the recording" in line
    assert "Kilometres delivered 89.9% 360 km of 400 km planned" in site.text("/operator?id=A")


def test_a_late_start_is_told_as_a_late_departure(rig, city):
    late = city.fines("late")[0]
    query = f"shape/1/{late.evidence.pattern}"
    first = msgspec.json.decode(city.inspect(query), type=ShapeReply).stops[0].sequence
    at_start = replace(late, id="start", evidence=replace(late.evidence, stop_sequence=first))
    on_the_way = replace(late, id="way", evidence=replace(late.evidence, stop_sequence=first + 1))
    source = ListSource(at_start, on_the_way)
    source.replies[query] = city.inspect(query)
    site = rig(source)
    assert "it had still not left" in site.text("/fines/start")
    assert "it had still not arrived" in site.text("/fines/way")


def test_a_fine_shows_its_appeal_from_the_real_ledger(rig, city):
    site = rig(city)
    for entry, phrases in (
        (city.cancelled, ("The operator appealed", "A burst main", "The city cancelled the fine")),
        (city.upheld, ("Final", "The city upheld the fine", "No closure is on record")),
        (city.appealed, ("Under appeal", "Unless the city answers by 19 Mar 2026")),
        (city.fines("late")[0], ("Open to appeal", "The operator may appeal until 9 Mar 2026")),
    ):
        assert re.search(".*".join(phrases), site.text(f"/fines/{entry.id}"))


def test_waivers_show_their_scope_and_whether_they_hold(rig):
    def waiver(id_, start, end, **scope):
        return WaiverNotice(Waive(id_, MIDNIGHT + start, MIDNIGHT + end, "Roadworks", **scope))

    waived = StatusNotice([StatusChange("a", "cancelled", "waived", MIDNIGHT, "works")])
    site = rig(
        ListSource(
            *(fine("a"), waived, waiver("past", -DAY, -60), waiver("soon", DAY, 2 * DAY)),
            *(waiver("works", -60, DAY), waiver("works", 0, DAY, lines=("L",), kinds=("late",))),
        )
    )
    page = site.text("/waivers")
    assert re.search("works In force .* Late Lines L .* works Replaced .* To come .* Ended", page)
    assert "Cancelled by a waiver 2 Mar 2026, 00:00 works" in site.text("/fines/a")


def test_a_vehicles_page_words_its_trust(rig, city):
    liar = city.fines("false_position")[0].vehicle
    trust = msgspec.json.decode(city.inspect(f"vehicle/{liar}"), type=VehicleReply).trust
    page = rig(city).text(f"/vehicle?id={liar}")
    assert f"Overall {trust.credibility_permille / 10:g}%" in page
    assert f"that the bus gave. {trust.minutes['rejected']} " in page
    assert "Asked on 2 Mar 2026" in page and "Verdict: Rejected" in page


def test_known_signals_have_words_and_unknown_codes_still_show(rig):
    signals = dict.fromkeys([*SIGNALS, "tyre_wear"], 500)
    trust = Trust("plausible", "step_up", 600, signals, 1, 2, 3, {"plausible": 4})
    site = rig(
        ListSource(
            notices.RulesNotice(1, 0, Rules(timezone="../etc/passwd")),
            fine("a"),
            TrustNotice(MIDNIGHT, [TrustChange("bus1", "A", trust)]),
            notices.EpochNotice(MIDNIGHT, False, 5, 5, {"doubtful": 5}, {"solar_storm": 3}),
        )
    )
    page = site.text("/vehicle?id=bus1")
    assert "Asked for proof" in page and "Tyre wear 50%" in page
    assert page.count(". 50%") == len(SIGNALS)
    overview = site.text("/")
    assert "Doubtful 5 100%" in overview and "Solar storm 3" in overview
    assert "Minutes whose judging failed 1" in overview and "Times are in UTC" in overview


def test_a_vehicle_that_the_gate_never_scored_is_not_called_trusted(rig):
    trust = Trust("rejected", "proceed", 1000, {}, 1, 2, 3, {"rejected": 1})
    changed = TrustNotice(MIDNIGHT, [TrustChange("bus1", "A", trust)])
    site = rig(ListSource(fine("a", line=None), changed))
    page = site.text("/vehicle?id=bus1")
    assert "Its last position: Rejected" in page and "It has no trust score" in page
    assert "Trusted" not in page
    assert "Most fined lines The fines of this period name none" in site.text("/")


def test_a_proof_shows_once_the_node_has_it_and_stays(rig):
    site = rig(ListSource(fine("a")), chain=Chain("0xDA", rpc_url="https://rpc.example.org/?a&b"))
    page = site.text("/fines/a")
    assert "Issued on input 0, in block 100" in page and "Not on chain yet" in page
    assert "busproof explain a --rpc 'https://rpc.example.org/?a&b' --dapp 0xDA" in page
    assert "The route is not available" in page
    site.source.proven = True
    assert "Proof Published" in site.text("/fines/a")
    site.source.down = True
    assert "Proof Published" in site.text("/fines/a")


def test_an_audit_shows_nothing_of_appeals_or_of_a_chain(rig, city):
    site = rig(city, audit=AuditFiles(Path("inputs.jsonl"), Path("notices.jsonl")))
    untrue = "appeal|final|issued|owed|in force|proof comes|gateway|challenged"
    site.text("/waivers/new", 404)
    assert "no appeals" in site.text("/appeals")
    for path in (page for page in every_page(city) if not page.startswith(("/app", "/waivers/"))):
        assert not re.findall(rf"\b({untrue})\b", site.text(path), re.IGNORECASE), path


def test_commands_are_quoted_for_the_shell(rig):
    folder = Path("my audit" + string.punctuation)
    files = AuditFiles(folder / "inputs.jsonl", folder / "notices.jsonl")
    page = rig(ListSource(fine("a")), audit=files).text("/fines/a")
    command = re.search("busproof explain.*?(?= Copy)", page)[0]
    assert shlex.split(command) == ["busproof", "explain", "a", "--inputs", str(files.inputs)]


def test_directories_search_and_sort_as_people_count(rig):
    lines = ("10", "9", "Éden", "..")
    site = rig(ListSource(*(fine(line, line=line) for line in lines), fine("z", operator="B")))
    assert re.search(r" \.\. A .* 9 A .* 10 A .* Éden A ", site.text("/lines"))
    assert " 10 A " not in site.text("/lines?q=éDEN") and "Éden" in site.text("/lines?q=éDEN")
    assert "Éden" not in site.text("/lines?operator=B")
    assert "Line .." in site.text("/line?id=..")
