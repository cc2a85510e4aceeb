"""merge_lucene.py BASE EXTRA OUT: Lucene's packages from BASE, plus those that only EXTRA has."""

import posixpath
import sys
from zipfile import ZipFile

LUCENE = ("org/apache/lucene/", "org/tartarus/", "META-INF/services/org.apache.lucene")
SUGGESTERS = b"".join(
    b"\norg.apache.lucene.search.suggest.document.Completion%sPostingsFormat\n" % version
    for version in (b"50", b"84", b"90")
)
JAVA_17_CLASS_VERSION = b"\x3d"


def merge(base: ZipFile, extra: ZipFile, out: ZipFile) -> None:
    packages: set[str] = set()
    for name in base.namelist():
        if name.startswith(LUCENE) and not name.endswith("/"):
            packages.add(posixpath.dirname(name))
            out.writestr(name, base.read(name) + (SUGGESTERS if name.endswith(".PostingsFormat") else b""))
    for name in extra.namelist():
        wanted = name.startswith(LUCENE[0]) and not name.endswith("/") and "codecs/" not in name
        if wanted and posixpath.dirname(name) not in packages:
            data = extra.read(name)
            out.writestr(name, data[:7] + JAVA_17_CLASS_VERSION + data[8:] if name.endswith(".class") else data)


def main() -> None:
    with ZipFile(sys.argv[1]) as base, ZipFile(sys.argv[2]) as extra, ZipFile(sys.argv[3], "w") as out:
        merge(base, extra, out)


if __name__ == "__main__":
    main()
