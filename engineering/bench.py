#!/usr/bin/python3
"""Mines every CSV file under a folder with default options, and prints a Markdown table.

The permissions must be bare actions.
Each policy and each lower bound is checked here, with none of rbacctl's code.
If the folder has a best.csv (file,best_known_roles), a result with more roles than that fails the run.
"""

import csv
import functools
import itertools
import json
import subprocess
import sys
import tempfile
import tomllib
from collections import defaultdict
from pathlib import Path
from typing import Any

Grants = dict[str, set[str]]


def rows(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def listed_grants(path: Path) -> Grants:
    grants: Grants = defaultdict(set)
    for row in rows(path):
        grants[row["user"]].add(row["permission"])
    return grants


def policy_grants(policy: dict[str, Any]) -> Grants:
    @functools.cache
    def actions(name: str) -> set[str]:
        role = policy["role"][name]
        return set(role.get("actions", [])).union(*map(actions, role.get("contains", [])))

    return {name: set().union(*map(actions, user["roles"])) for name, user in policy["user"].items()}


def proves(pairs: list[list[str]], grants: Grants) -> bool:
    """Whether all pairs are granted and no two of them can share a role."""
    return all(p in grants[u] for u, p in pairs) and not any(
        q in grants[u] and p in grants[v] for (u, p), (v, q) in itertools.combinations(pairs, 2)
    )


def measure(rbacctl: str, path: Path) -> tuple[int, list[object]]:
    """The number of roles, and the table's cells from the users on."""
    with tempfile.TemporaryDirectory() as folder:
        output, usage = Path(folder, "policy.toml"), Path(folder, "usage")
        timed = ["/usr/bin/time", "-f", "%e %U %S %M", "-o", str(usage)]
        mine = [rbacctl, "mine", "--json", str(path), "-o", str(output)]
        report = json.loads(subprocess.run(timed + mine, check=True, stdout=subprocess.PIPE).stdout)
        policy = tomllib.loads(output.read_text(encoding="utf-8"))
        wall, user, system, kib = map(float, usage.read_text().split())
    grants, roles, bound = listed_grants(path), len(policy["role"]), len(report["proof"])
    if policy_grants(policy) != grants:
        sys.exit(f"{path}: the policy does not give exactly the listed permissions")
    if not proves(report["proof"], grants) or (roles, bound) != (report["roles"], report["lower_bound"]):
        sys.exit(f"{path}: the report does not match the policy or its proof")
    size = [f"{report[key]:,}" for key in ("users", "permissions", "pairs")]
    return roles, [*size, roles, bound, f"{wall:.2f}", f"{user + system:.2f}", f"{kib / 1024:.0f}"]


def main(rbacctl: str, data: Path) -> None:
    records = data / "best.csv"
    known = rows(records) if records.exists() else []
    best = {data / row["file"]: int(row["best_known_roles"]) for row in known}
    files = sorted(set(data.rglob("*.csv")) - {records} | set(best))
    if not files:
        sys.exit(f"{data} has no CSV files")
    print("| File | Users | Permissions | Pairs | Roles | Lower bound | Wall s | CPU s | MiB | Best published |")
    print("|---|" + "--:|" * 9)
    worse = []
    for path in files:
        roles, cells = measure(rbacctl, path)
        print("|", " | ".join(map(str, [path.stem, *cells, best.get(path, "")])), "|", flush=True)
        if roles > best.get(path, roles):
            worse.append(path.stem)
    if worse:
        sys.exit(f"more roles than the best published: {', '.join(worse)}")


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit("usage: bench.py RBACCTL DIR")
    main(sys.argv[1], Path(sys.argv[2]))
