"""Whether a bag is complete, and what its manifests state."""

import re
from datetime import date

from ...model.digests import is_well_formed
from ...model.paths import is_uri
from ..layer import Layer, StatedDigest, algorithm_named, resolve_path
from .names import FETCH, MANIFEST_NAME, PAYLOAD, is_payload
from .tagfiles import Field, TagFiles, values_of

_ENTRY = re.compile(r"[ \t]*([^ \t]+)[ \t]+(.+)", re.DOTALL)
_FETCH_LINE = re.compile(r"[ \t]*([^ \t]+)[ \t]+(-|[0-9]+)[ \t]+(.+)", re.DOTALL)
_ESCAPES = {"%0a": "\n", "%0d": "\r", "%25": "%"}
_LEADS_OUT = re.compile(r"[/\\~]|[A-Za-z]:[/\\]|%[A-Za-z]+%|\.\.\\")
_ONCE = ("Bagging-Date", "Bag-Size", "Bag-Group-Identifier", "Bag-Count")


def _decoded(text: str, escapes: str) -> str:
    return re.sub(escapes, lambda match: _ESCAPES[match[0].lower()], text)


class BagRules:
    def __init__(self, layer: Layer) -> None:
        self._layer = layer
        self._files = layer.tree.files
        self._tags = TagFiles(layer)
        self._payload = [path for path in self._files if is_payload(path)]
        self.to_fetch: dict[str, int | None] = {}
        """The sizes that `fetch.txt` states."""
        self.fetch_lines: dict[int, str] = {}
        self.listings: dict[str, dict[str, str]] = {}
        """Each manifest's digests, by path."""
        self.oxum: tuple[int, int] | None = None
        self._missing: set[str] = set()

    def apply(self) -> None:
        layer = self._layer
        self._read_fetch_list()
        matches = [match for match in map(MANIFEST_NAME.fullmatch, self._files) if match]
        matches = [match for match in matches if self._is_manifest(*match.group(0, 2))]
        listings = {match[0]: self._read_manifest(*match.group(0, 2)) for match in matches}
        self.listings = listings
        payload = {match[0]: match[2] for match in matches if not match[1]}
        tags = {match[0]: match[2] for match in matches if match[1]}
        if not payload:
            layer.error("BAG-1", "the bag has no payload manifest")
        elif not any(map(algorithm_named, payload.values())):
            layer.error("BAG-8", "no payload manifest has an algorithm that can be verified")
        if not self._payload:
            layer.implied_folders.add(PAYLOAD)
            if not layer.stored and PAYLOAD not in layer.tree.folders:
                layer.warn("BAG-1", "the bag has no payload folder", PAYLOAD)
        self._check_coverage({name: listings[name] for name in payload})
        for name, algorithm in tags.items():
            self._check_tag_manifest(name, listings[name], set(payload))
            if payload and algorithm not in payload.values():
                layer.warn("BAG-11", "no payload manifest has this algorithm", name)
        fields = self._tags.info()
        self._check_info(fields)
        self._check_archive()
        layer.id = next(filter(None, values_of(fields, "External-Identifier")), None)
        layer.details = {
            "version": "{}.{}".format(*self._tags.version),
            "algorithms": sorted(payload.values()),
            "payload_files": len(self._payload),
            "info": [field._asdict() for field in fields],
        }

    def _is_manifest(self, name: str, spelling: str) -> bool:
        """`manifest-notes.txt` and `manifest-md5.old.txt` are only tag files."""
        if algorithm_named(spelling):
            return True
        first = next((line for _, line in self._tags.lines(name)), "0 -")
        if re.fullmatch(r"[\w-]+", spelling) and re.match(r"[ \t]*[0-9A-Fa-f]+[ \t]", first):
            return True
        self._layer.warn("BAG-8", "this is named like a manifest, but is not read as one", name)
        return False

    def _spellings(self, text: str) -> list[str]:
        """What a listed path may mean. Only 1.0 escapes a percent sign, and not every tool does."""
        if "%" in text:
            full, ends = _decoded(text, "(?i)%0[ad]|%25"), _decoded(text, "(?i)%0[ad]")
            texts = [full, ends, text] if self._tags.is_rfc else [text, ends, full]
        else:
            texts = [text]
        texts += [text.removeprefix("*") for text in texts]
        texts += [text.rstrip(" \t") for text in texts]
        texts += [text.replace("\\", "/") for text in texts]
        return list(dict.fromkeys(filter(None, (resolve_path("", text) for text in texts))))

    def _locate(self, text: str, listed_in: str, code: str) -> str | None:
        """The path that a line means, whether or not the file is there."""
        if "%" not in text and text in self._files:
            return text
        layer = self._layer
        bare = text.removeprefix("*")
        spellings = self._spellings(text)
        found = layer.match(spellings, "BAG-4") if ".." not in bare.split("/") else None
        if (_LEADS_OUT.match(bare) and found != bare) or ".." in bare.split("/") or not spellings:
            layer.error(code, f"{text[:300]!r} may lead out of the bag", listed_in)
            return None
        if found is None and (other := self._tags.reread(text)) in self._files:
            layer.warn("BAG-3", "this file is UTF-8, and not as declared", listed_in)
            return other
        if found is None:
            return next(iter(self._spellings(bare)), bare)
        if "%" in found and self._tags.is_rfc and "%25" not in text:
            layer.warn("BAG-5", "a percent sign is not written as %25", listed_in)
        if bare != text or bare.startswith("./") or ("\\" in text and "\\" not in found):
            layer.warn("BAG-4", "a path is not written plainly, from the bag's top", listed_in)
        return found

    def _read_fetch_list(self) -> None:
        name = FETCH
        if name not in self._files:
            return
        for number, line in self._tags.lines(name):
            if not (entry := _FETCH_LINE.fullmatch(line)):
                self._layer.warn("BAG-15", f"line {number} is not 'URL length path'", name)
            elif path := self._locate(entry[3], name, "BAG-7"):
                self.fetch_lines[number] = path
                self.to_fetch[path] = int(entry[2][:30]) if entry[2] != "-" else None
                if not is_uri(entry[1]) or not is_payload(path):
                    message = f"line {number} must have an absolute URL and a payload path"
                    self._layer.warn("BAG-15", message, name)
                if path not in self._files:
                    self._report_missing(path, name)

    def _report_missing(self, path: str, listed_in: str) -> None:
        if path in self._missing:
            return
        self._missing.add(path)
        if path in self.to_fetch:
            message = "the bag is incomplete: fetch.txt names this file, and it is never fetched"
            self._layer.remote("BAG-16", message, path)
        elif path in self._layer.tree.folders:
            self._layer.error("BAG-7", f"{listed_in} lists this folder as a file", path)
        else:
            message = f"{listed_in} lists this file, but it is missing"
            self._layer.error("BAG-16", message + self._layer.near_miss(path), path)

    def _read_manifest(self, name: str, spelling: str) -> dict[str, str]:
        layer = self._layer
        algorithm = algorithm_named(spelling)
        if algorithm is None:
            layer.warn("BAG-8", "the algorithm is unknown, so these digests are unverified", name)
        elif not re.fullmatch("[a-z0-9]+", spelling):
            layer.warn("BAG-8", "the algorithm must be in lower-case letters and digits", name)
        seen: dict[str, tuple[str, str]] = {}
        for number, line in self._tags.lines(name):
            entry = _ENTRY.fullmatch(line)
            if not entry:
                layer.error("BAG-4", f"line {number} is not a digest and a path", name)
                continue
            digest, text = entry[1].lower(), entry[2]
            if (path := self._locate(text, name, "BAG-7")) is None:
                continue
            if path in seen:
                first_digest, first_text = seen[path]
                # BagIt 1.0 forbids a repeated line. Another spelling of the path is only a warning.
                is_repeated = self._tags.is_rfc and first_text == text
                report = layer.error if is_repeated or first_digest != digest else layer.warn
                report("BAG-6", f"{name} lists it twice", path)
                continue
            seen[path] = (digest, text)
            if path not in self._files:
                self._report_missing(path, name)
            elif algorithm and not is_well_formed(algorithm, digest):
                layer.error("BAG-4", f"its digest in {name} is not a {algorithm} value", path)
            elif algorithm:
                layer.stated_digests.append(StatedDigest(path, algorithm, digest, "BAG-16", name))
        return {path: digest for path, (digest, _) in seen.items()}

    def _check_coverage(self, listings: dict[str, dict[str, str]]) -> None:
        layer = self._layer
        if not listings:
            return
        for path in self._payload:
            lacking = [name for name, listed in listings.items() if path not in listed]
            if len(lacking) == len(listings):
                layer.error("BAG-16", "no manifest lists this payload file", path)
            elif lacking and self._tags.is_rfc:
                layer.error("BAG-6", f"this payload file is not in {lacking[0]}", path)
        for name, listed in listings.items():
            for path in sorted(path for path in listed if not is_payload(path)):
                layer.warn("BAG-7", f"{name} lists this file, which is not payload", path)
            for path in sorted(self.to_fetch.keys() - listed.keys()):
                layer.warn("BAG-15", f"this file is in fetch.txt, but not in {name}", path)

    def _check_tag_manifest(self, name: str, listed: dict[str, str], manifests: set[str]) -> None:
        for path in sorted(self._files.keys() - self._payload - listed.keys()):
            if not path.startswith("tagmanifest-"):
                code = "BAG-10" if path in manifests else "BAG-11"
                self._layer.warn(code, f"{name} does not list this file", path)
        for path in sorted(listed):
            if is_payload(path) or path.startswith("tagmanifest-"):
                self._layer.warn("BAG-10", f"{name} must not list this file", path)

    def _check_info(self, fields: list[Field]) -> None:
        layer, path = self._layer, self._tags.info_file
        oxums = values_of(fields, "Payload-Oxum")
        if len(oxums) > 1:
            layer.warn("BAG-13", "Payload-Oxum occurs more than once", path)
        actual = (sum(self._files[name] or 0 for name in self._payload), len(self._payload))
        for oxum in dict.fromkeys(oxums):
            if not (stated := re.fullmatch(r"([0-9]{1,30})\.([0-9]{1,30})", oxum)):
                layer.warn("BAG-13", f"the Payload-Oxum {oxum[:80]!r} is not BYTES.FILES", path)
                continue
            self.oxum = int(stated[1]), int(stated[2])
            if self.oxum != actual:
                message = f"Payload-Oxum is {oxum}, but the payload has {actual[0]}.{actual[1]}"
                is_explained = self._counts_remote(self.oxum[0] - actual[0], self.oxum[1])
                report = layer.remote if is_explained else layer.error
                report("BAG-13", message, path)
        for label in _ONCE:
            if len(values_of(fields, label)) > 1:
                layer.warn("BAG-14", f"{label} occurs more than once", path)
        if not all(map(_is_date, values_of(fields, "Bagging-Date"))):
            layer.warn("BAG-14", "Bagging-Date is not YYYY-MM-DD", path)
        if not all(re.fullmatch(r"\d+ of (\d+|\?)", v) for v in values_of(fields, "Bag-Count")):
            layer.warn("BAG-14", "Bag-Count is not 'N of T'", path)

    def _counts_remote(self, more_bytes: int, files: int) -> bool:
        """Whether Payload-Oxum is right once the files that are to be fetched are counted."""
        sizes = [size for path, size in self.to_fetch.items() if path not in self._files]
        known = sum(filter(None, sizes))
        fits = more_bytes >= known if None in sizes else more_bytes == known
        return bool(sizes) and fits and files == len(self._payload) + len(sizes)

    def _check_archive(self) -> None:
        archive = self._layer.archive
        if archive and archive.top_folder is None and not self._tags.is_rfc:
            self._layer.warn("BAG-1", "before 1.0, an archive must unpack to the bag's folder")


def _is_date(text: str) -> bool:
    try:
        return date.fromisoformat(text).isoformat() == text
    except ValueError:
        return False
