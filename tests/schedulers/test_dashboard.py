"""The Dask dashboard and its Bixel page, in a browser."""

import json
import re
import select
import socket
import socketserver
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit
from urllib.request import urlopen

import distributed
import numpy as np
import pytest
from browser import browser, console_errors, requests  # noqa: F401
from plans import write_job
from selenium.webdriver.support.wait import WebDriverWait

import bixel
from bixel.schedulers.board import install, publish
from bixel.schedulers.board.page import MOST_RUNS

ODD = "</script><img src=x><b>{{ 1 + 1 }} &amp; é"
CARDS = """return [...document.querySelectorAll("#runs section")].map(card => ({
    name: card.querySelector(".name").textContent,
    stage: card.querySelector(".stage").textContent,
    curve: [...card.querySelector("polyline")?.points ?? []].map(point => [point.x, point.y]),
    goals: [...card.querySelector("table").rows].map(row => [...row.cells].map(cell => cell.textContent)),
    values: [...card.querySelectorAll("td[title]")].map(cell => cell.title),
}))"""
TASK_NAMES = """return [...window.Bokeh?.documents[0]?.all_models ?? []].flatMap(model => model.data?.names ?? [])"""
# A scheduler of someone else's, where `import bixel` fails.
FOREIGN = """
import asyncio, sys, distributed
sys.modules["bixel"] = None
async def main():
    async with distributed.Scheduler(host="127.0.0.1", dashboard_address="127.0.0.1:0", http_prefix="/a.b") as s:
        print(s.address, s.http_server.port, flush=True)
        await s.finished()
asyncio.run(main())
"""


@pytest.fixture
def tab(browser):  # noqa: F811
    browser.get("about:blank")
    console_errors(browser), requests(browser)
    return browser


def until(condition):
    return WebDriverWait(None, 60, poll_frequency=0.05).until(lambda _: condition())


def card(tab, wanted=lambda _: True):
    return until(lambda: next(filter(wanted, tab.execute_script(CARDS)), None))


def state(**changes):
    return {"name": "run", "method": "fmo", "stage": "", "history": [], "goals": []} | changes


@contextmanager
def python(*words):
    with subprocess.Popen([sys.executable, *words], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as ran:
        try:
            yield ran
        finally:
            ran.kill()


def first_match(process, pattern):
    seen = ""
    for line in process.stdout:
        if found := re.search(pattern, line):
            return found
        seen += line
    pytest.fail(f"No {pattern} in:\n{seen}")


@contextmanager
def tunnel(port):
    """What `ssh -L` does: the same bytes on another local port."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)) as far:
                other = {far: self.request, self.request: far}
                while data := (ready := select.select(list(other), [], [])[0][0]).recv(1 << 16):
                    other[ready].sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.05,)).start()
        try:
            yield f"http://localhost:{server.server_address[1]}"
        finally:
            server.shutdown()


@contextmanager
def scheduler(dashboard=True):
    options = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": dashboard}}
    with (
        distributed.LocalCluster(n_workers=0, processes=False, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client, f"http://127.0.0.1:{cluster.scheduler.http_server.port}"


def fetch(address):
    with urlopen(address) as answer:
        return answer.read().decode()


# The job must outlast the test, so it has the slow solver.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("placement", "tasks"), [("task", {"dose", "solve"}), ("graph", {"dose", "load-beams", "solve"})]
)
def test_a_run_is_watched_through_a_tunnel(tab, tmp_path, monkeypatch, placement, tasks):
    monkeypatch.setenv("BIXEL_CACHE", str(tmp_path / "cache"))  # so that there is dose to compute
    job = {
        "case": "phantom:c-shape",
        "output": str(tmp_path / "<script>"),
        "beams": {"gantry": list(range(0, 360, 40)), "beamlet_mm": 4},
        "solver": {"name": "projected-gradient", "placement": placement, "tolerance": 0, "time_limit": 90},
        "cluster": {"dashboard": True, "dashboard_port": 0},
    }
    with python("-m", "bixel", "run", write_job(tmp_path / "job.toml", job)) as run:
        address = urlsplit(first_match(run, r"Dashboard: (\S+)")[1])
        with tunnel(address.port) as origin:
            tab.get(origin + address.path)
            first = card(tab, lambda now: now["goals"] and now["curve"])
            later = card(tab, lambda now: now["values"] != first["values"] and now["curve"] != first["curve"])
            assert later["name"] == "<script>"
            before, after = (float(re.search(r"objective (\S+)", seen["stage"])[1]) for seen in (first, later))
            assert after < before

            tab.get(f"{origin}/individual-compute-time-per-key")
            until(lambda: tasks <= set(tab.execute_script(TASK_NAMES)))
            assert {urlsplit(url).netloc for url in requests(tab)} == {urlsplit(origin).netloc}


def test_the_page_shows_what_is_published_on_a_scheduler_without_bixel(tab):
    with python("-c", FOREIGN) as foreign:
        address, port = first_match(foreign, r"^(tcp://\S+) (\d+)$").groups()
        with distributed.Client(address, set_as_default=False) as client:
            install(client)
            tab.get(f"http://127.0.0.1:{port}/a.b/bixel")
            goals = [
                {"structure": ODD, "require": "Dmax < 1 Gy", "value": np.float32(2.5), "unit": "Gy", "met": np.False_},
                {"structure": "PTV", "require": "V5Gy > 9%", "value": 50, "unit": "%", "met": True},
                {"structure": "Empty", "require": "Dmean < 1 Gy", "value": np.nan, "unit": "Gy", "met": False},
            ]
            history = [[0, np.inf], [1, 1000], [2, 100], [5, 1]]
            publish(client, "a", state(name=ODD, stage=ODD, history=history, goals=goals, best="a"))
            shown = card(tab)
            assert shown["name"] == shown["stage"] == ODD and not tab.find_elements("css selector", "#board img")
            assert shown["goals"] == [
                [ODD, "Dmax < 1 Gy", "2.50 Gy", "not met"],
                ["PTV", "V5Gy > 9%", "50.00 %", "met"],
                ["Empty", "Dmean < 1 Gy", "–", "not met"],
            ]
            start, middle, end = np.array(shown["curve"])
            assert (middle - start) / (end - start) == pytest.approx([1 / 4, 1 / 3], rel=1e-4) and all(end > start)

            publish(client, "b", state(name="flat", history=[[0, 0]]))
            assert len(card(tab, lambda now: now["name"] == "flat")["curve"]) == 1
            assert [now["name"] for now in tab.execute_script(CARDS)] == ["flat", ODD]
            assert not console_errors(tab)
    until(lambda: "does not answer" in tab.find_element("id", "notice").text)
    assert len(tab.execute_script(CARDS)) == 2


def test_a_sweep_neither_waits_for_the_scheduler_nor_fills_it():
    with scheduler() as (client, origin):
        install(client)
        busy, free, timely = threading.Event(), threading.Event(), []
        client.cluster.scheduler.loop.add_callback(lambda: (busy.set(), timely.append(free.wait(30))))
        busy.wait()
        for number in range(500):
            publish(client, str(number), state())
        free.set()

        def kept():
            return [run["id"] for run in json.loads(fetch(f"{origin}/bixel.json"))["runs"]]

        until(lambda: "499" in kept())
        publish(client, "500", state())
        until(lambda: "500" in kept())
        assert timely == [True] and set(kept()) == {str(500 - age) for age in range(MOST_RUNS)}
    publish(client, "closed", state())


def test_one_link_and_only_where_it_was_installed():
    with scheduler() as (client, origin):
        install(client)
        install(client)
        assert fetch(f"{origin}/status").count('href="bixel"') == 1
    with scheduler() as (client, origin):
        publish(client, "a", state())
        assert 'href="bixel"' not in fetch(f"{origin}/status")


def test_a_scheduler_without_a_dashboard_is_left_alone(caplog):
    with scheduler(dashboard=False) as (client, origin):
        install(client)
        publish(client, "a", state())
        assert "bixel" not in fetch(f"{origin}/sitemap.json") and "Bixel page" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("cohort", [False, True])
def test_a_browser_watches_to_the_end(tab, tmp_path, cohort):
    job = {"case": "phantom:head-neck", "grid_mm": 6} | ({"sweep": {"beams.beamlet_mm": [8, 10]}} if cohort else {})
    with python("-m", "bixel", "run", write_job(tmp_path / "job.toml", job)) as run:
        tab.get(first_match(run, r"Dashboard: (\S+)")[1])
        if not cohort:
            card(tab, lambda now: now["goals"][:1] and "≈" in now["goals"][0][2])
            assert "Estimate" in tab.find_element("tag name", "caption").text
        run.communicate(timeout=120)
    until(lambda: "has ended" in tab.find_element("id", "notice").text)
    summary = json.loads((tmp_path / "runs/job/summary.json").read_text())
    assert tab.find_element("class name", "verdict").text == summary["verdict"]["text"]
    assert tab.find_element("class name", "report").text == f"Report: {tmp_path / 'runs/job/report.html'}"
    if cohort:
        assert card(tab)["stage"] == "Ended. Runs: 2 of 2"
    else:
        assert list(map(float, card(tab)["values"])) == [goal["value"] for goal in summary["verdict"]["goals"]]


def test_a_users_own_cluster_gets_the_page():
    with scheduler() as (dask_client, origin), bixel.Client(dask_client) as client:
        assert urlsplit(client.dashboard)[1:3] == (urlsplit(origin).netloc, "/bixel") and "Bixel" in fetch(
            client.dashboard
        )


@pytest.mark.slow
def test_monte_carlos_uncertainty_is_seen_to_fall(tab, tmp_path):
    job = {"method": "recalculate", "case": "phantom:prostate", "grid_mm": 10, "plan": "example:fields"}
    job |= {"monte_carlo": {"uncertainty": 0.002}, "cluster": {"dashboard": True, "dashboard_port": 0}}
    bixel.run(job | {"monte_carlo": {"uncertainty": 0.2}, "cluster": {}})  # builds the tables, with no time limit
    with python("-m", "bixel", "run", write_job(tmp_path / "job.toml", job)) as run:
        tab.get(first_match(run, r"Dashboard: (\S+)")[1])
        seen = card(tab, lambda now: len(now["curve"]) > 3)
        assert "uncertainty" in seen["stage"] and seen["curve"][-1][1] > seen["curve"][0][1]  # y runs down the page
        assert "Uncertainty, %" in tab.execute_script("return document.querySelector('#runs svg').textContent")
