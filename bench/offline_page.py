"""Point the published dashboard at copies of its scripts from npm, for use without CDNs."""

import re
import subprocess
from pathlib import Path

PAGE = Path(".asv/html/index.html")
# The package, and for a file name in the page, that file's place in the package.
PACKAGES = {
    "jquery@3.3.1": {"jquery-3.3.1.min.js": "dist/jquery.min.js"},
    "jquery.flot@0.8.3": {
        f"jquery.flot{part}.min.js": f"jquery.flot{part}.js"
        for part in ("", ".time", ".selection", ".categories")
    },
    "flot-orderbars@1.0.0": {"jquery.flot.orderBars.js": "js/jquery.flot.orderBars.js"},
    "stupid-table-plugin@1.1.3": {"stupidtable.min.js": "stupidtable.min.js"},
    "blueimp-md5@2.19.0": {"md5.min.js": "js/md5.min.js"},
    "bootstrap@3.1.1": {f"bootstrap.min.{k}": f"dist/{k}/bootstrap.min.{k}" for k in ("js", "css")},
}


def main():
    html = PAGE.read_text()
    install = ["npm", "install", "--ignore-scripts", "--no-save", "--no-audit", "--no-fund"]
    subprocess.run([*install, "--prefix", PAGE.parent, *PACKAGES], check=True)
    for package, files in PACKAGES.items():
        for name, place in files.items():
            local = f"node_modules/{package.partition('@')[0]}/{place}"
            if not (PAGE.parent / local).exists():
                raise SystemExit(f"{package} has no {place}")
            remote = rf'"https://[^"]*/{re.escape(name)}" integrity="[^"]*" crossorigin="\w*"'
            html = re.sub(remote, f'"{local}"', html)
    PAGE.write_text(html)


if __name__ == "__main__":
    main()
