"""What a node exports is what a process-mining tool reads."""

import json
import re
import subprocess
import tempfile
import unittest
from pathlib import Path

import pm4py

SELFSERV = Path(__file__).parents[2] / "target/debug/selfserv"
MESH = """
nodes:
  home: {api: "127.0.0.1:0"}
  shop: {services: {book: {reply: 1, delay: 5ms}, refund: {reply: 2}}}
  bank: {services: {pay: {reply: 3}}}
"""
DEFINITION = """
service: order
states:
  book:
    call: shop/book
    undo: {call: shop/refund}
    next: [{when: "has(input.fault)", to: refuse}, {to: pay}]
  pay: {call: bank/pay}
  refuse: {fail: {type: "${ input.fault }"}}
"""
FAULT = '<b a="&amp;">é\n\t'


class Export(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        (self.folder / "mesh.yaml").write_text(MESH)
        (self.folder / "order.yaml").write_text(DEFINITION)
        command = [SELFSERV, "up", "--mesh", "mesh.yaml", "--data", "data"]
        node = self.enterContext(subprocess.Popen(command, cwd=self.folder, stderr=subprocess.PIPE, text=True))
        self.addCleanup(node.terminate)
        self.server = next(found[0] for line in node.stderr if (found := re.search(r"http://[0-9.:]+", line)))
        self.ask("deploy", "order.yaml")
        for data in [{}, {}, {"fault": FAULT}]:
            self.ask("start", "order", "--input", json.dumps(data), "--wait")

    def ask(self, *arguments):
        command = [SELFSERV, *arguments, "--server", self.server]
        return subprocess.run(command, cwd=self.folder, capture_output=True, check=False).stdout

    def load(self, *options):
        (self.folder / "log.xes").write_bytes(self.ask("export", *options))
        return pm4py.read_xes(str(self.folder / "log.xes"), show_progress_bar=False)

    def test_it_has_the_cases_paths_providers_and_times_of_the_tables(self):
        log = self.load()
        self.assertEqual(pm4py.get_variants(log), {("book", "pay"): 2, ("book", "refuse", "undo book"): 1})
        self.assertEqual(list(log["fault_type"].dropna()), [FAULT])
        sql = "select instance, provider, started_at, ended_at from executions"
        rows = json.loads(self.ask("query", sql, "--json"))["rows"]
        events = log[["case:concept:name", "org:resource", "start_timestamp", "time:timestamp"]].values
        found = [[case, node, *(round(time.timestamp() * 1000) for time in times)] for case, node, *times in events]
        self.assertCountEqual(found, rows)

    def test_it_can_be_filtered_and_have_starts(self):
        log = self.load("--status", "completed", "--events", "both")
        self.assertEqual(list(log["lifecycle:transition"]), ["start", "complete"] * 4)
        net, start, end = pm4py.discover_petri_net_inductive(log[log["lifecycle:transition"] == "complete"])
        self.assertEqual(({it.label for it in net.transitions}, len(start), len(end)), ({"book", "pay"}, 1, 1))
