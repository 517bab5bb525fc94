"""What IN and OUT stand for: a file, numbered pictures, or a pipe."""

import hashlib
import os
import re
import stat
from dataclasses import dataclass
from pathlib import Path

from vsr_deploy.errors import InputError, OutputError, UsageError, shell_quoted
from vsr_deploy.video.input.dvd import title_parts
from vsr_deploy.video.input.footage import IMAGE_SUFFIXES, natural_order
from vsr_deploy.video.output.formats import CODECS, CONTAINERS, PICTURE_CODECS, AskedFormat

Name = str | os.PathLike[str]

STANDARD_STREAM = "-"
WORK_SUFFIX = ".vsr-job"
PICTURE_SUFFIXES = IMAGE_SUFFIXES | {".dpx", ".exr", ".pgm"}
_ADDRESS = re.compile(r"([a-z][a-z0-9+.-]+)://?(.+)", re.IGNORECASE)  # a Path has made one slash of the two
_NUMBER = re.compile(r"%(?:0(\d))?d")
# Enough of a file to tell that it has changed, and little enough to read after each segment.
_SAMPLES = 16
_SAMPLE_BYTES = 1 << 20


@dataclass(frozen=True)
class Numbering:
    """File names like frame%04d.png."""

    before: str
    digits: int
    after: str

    @classmethod
    def of(cls, path: Path, suffixes: frozenset[str]) -> "Numbering | None":
        number = _NUMBER.search(path.name)
        if number is None or path.suffix.lower() not in suffixes:
            return None
        return cls(path.name[: number.start()], int(number[1] or 1), path.name[number.end() :])

    def name(self, number: int) -> str:
        return f"{self.before}{number:0{self.digits}}{self.after}"

    def files_in(self, folder: Path) -> list[Path]:
        if not folder.is_dir():
            return []
        return sorted((file for file in folder.iterdir() if self._matches(file.name)), key=natural_order)

    def _matches(self, name: str) -> bool:
        number = name.removeprefix(self.before).removesuffix(self.after)
        return number.isascii() and number.isdigit() and self.name(int(number)) == name


@dataclass(frozen=True)
class Origin:
    """The input. Of pictures, `path` is their folder."""

    path: Path
    pictures: tuple[Path, ...] = ()
    is_pipe: bool = False

    @classmethod
    def of(cls, name: Name) -> "Origin":
        path = Path(name)
        if name == STANDARD_STREAM:
            return cls(path, is_pipe=True)
        _refuse_address(name)
        try:
            mode = path.stat().st_mode
        except FileNotFoundError:
            numbering = Numbering.of(path, PICTURE_SUFFIXES)
            if numbering and (files := numbering.files_in(path.parent)):
                return cls(path.parent, tuple(files))
            raise InputError(f"{name}: no such file or folder") from None
        except OSError as error:
            raise InputError(f"{path} can't be read: {error.strerror}") from None
        if stat.S_ISDIR(mode):
            return cls(path, _pictures_in(path))
        if not stat.S_ISREG(mode) and not stat.S_ISFIFO(mode):
            raise InputError(f"{path} is a device, not a video file")
        return cls(path, is_pipe=stat.S_ISFIFO(mode))

    def files(self) -> list[Path]:
        """All that are read."""
        if self.is_pipe:
            return []
        return list(self.pictures) or title_parts(self.path)

    def identity(self) -> str:
        """Changes when the input does: its size, its date, and samples of its bytes."""
        if self.is_pipe:
            return os.urandom(16).hex()
        return self.identity_of(self.files())

    def identity_of(self, files: list[Path]) -> str:
        digest = hashlib.sha256()
        try:
            for file in files:
                status = file.stat()
                digest.update(f"{status.st_size} {status.st_mtime_ns} ".encode())
                digest.update(os.fsencode(file.name) if self.pictures else _sampled_digest(file, status.st_size))
        except OSError as error:
            raise InputError(f"{error.filename or self.path} can't be read: {error.strerror}") from None
        return digest.hexdigest()


def _refuse_address(name: Name) -> None:
    address = _ADDRESS.fullmatch(os.fspath(name))
    if address is None or os.path.lexists(name):
        return
    scheme, rest = address.groups()
    if scheme.lower() == "file":
        raise InputError(f"{name} is a URL: give the file's own path")
    fetch = f"ffmpeg -i {shell_quoted(f'{scheme}://{rest}')} -pix_fmt yuv420p -f yuv4mpegpipe -"
    raise InputError(
        f"IN is a URL, and vsr-deploy opens only local files. FFmpeg can pipe the video in: "
        f"{fetch} | vsr-deploy upscale - out.mkv"
    )


def _pictures_in(folder: Path) -> tuple[Path, ...]:
    visible = (file for file in folder.iterdir() if not file.name.startswith("."))
    pictures = [file for file in visible if file.suffix.lower() in PICTURE_SUFFIXES]
    if not pictures:
        raise InputError(f"{folder} holds no videos or pictures")
    return tuple(sorted(pictures, key=natural_order))


def _sampled_digest(path: Path, size: int) -> bytes:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for start in range(0, size, max(_SAMPLE_BYTES, size // _SAMPLES)):
            file.seek(start)
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.digest()


@dataclass(frozen=True)
class Destination:
    """The output."""

    path: Path
    container: str
    codec: str | None = None  # if the name settles it
    numbering: Numbering | None = None
    is_pipe: bool = False

    @classmethod
    def of(cls, name: Name, origin: Origin, asked: AskedFormat) -> "Destination":
        path = Path(name)
        if name == STANDARD_STREAM or path.is_fifo():
            return cls(path, "y4m", is_pipe=True)
        if names_a_folder(name, of_pictures=bool(origin.pictures)):
            path /= _name_in_a_folder(origin, asked)
        suffix = path.suffix.lower()
        if suffix in PICTURE_CODECS:
            return cls(path, "pictures", PICTURE_CODECS[suffix], Numbering.of(path, frozenset(PICTURE_CODECS)))
        if suffix in CONTAINERS:
            return cls(path, CONTAINERS[suffix])
        if path.exists() and origin.path.exists() and path.samefile(origin.path):
            raise OutputError(f"{path} is the input itself: choose another name")
        raise UsageError(f"{path}: the output's name must end in {', '.join(CONTAINERS)}, or be like frames/%06d.png")

    @property
    def real_path(self) -> Path:
        """Links are followed, so two names for one output share their work and their lock."""
        return Path(os.path.realpath(self.path))

    def existing(self) -> list[Path]:
        if self.numbering:
            return self.numbering.files_in(self.path.parent)
        return [self.path] if self.path.exists() else []

    def check_apart_from(self, origin: Origin) -> None:
        inputs = {(status.st_dev, status.st_ino) for status in map(os.stat, origin.files())}
        for file in self.existing():
            status = file.stat()
            if (status.st_dev, status.st_ino) in inputs:
                raise OutputError(f"{file} is the input itself: choose another name")
            if not stat.S_ISREG(status.st_mode):
                raise OutputError(f"{file} is not a regular file: choose another name")
        if self.numbering and origin.pictures and self.real_path.parent == origin.path.resolve():
            raise OutputError(f"{self.path.parent} holds the input itself: choose another folder")

    def check_free(self) -> None:
        if existing := self.existing():
            raise OutputError(f"{existing[0]} exists: pass --overwrite to replace it")


def names_a_folder(output: Name, of_pictures: bool) -> bool:
    """For pictures, a name with no ending is a folder's too."""
    path = Path(output)
    if output == STANDARD_STREAM or path.is_fifo():
        return False
    return path.is_dir() or os.fspath(output).endswith(("/", os.sep)) or (of_pictures and not path.suffix)


def _name_in_a_folder(origin: Origin, asked: AskedFormat) -> str:
    codec = asked.codec
    if origin.pictures and asked.container:
        return f"{origin.path.resolve().name}.{asked.container}"
    is_picture_codec = codec is not None and "pictures" in CODECS[codec].containers
    if origin.pictures or is_picture_codec:
        return f"%06d{asked.picture_suffix}"
    return asked.output_name("video.mkv" if origin.is_pipe else origin.path.name)
