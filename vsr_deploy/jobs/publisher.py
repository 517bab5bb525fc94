"""Step 5 of a job, write: from the finished pieces to the output, which appears under its name only when whole."""

import shutil
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from vsr_deploy.errors import OutputError
from vsr_deploy.files import move, sync
from vsr_deploy.jobs.listener import Listener, Progress
from vsr_deploy.jobs.request import Request
from vsr_deploy.jobs.store.job import Job
from vsr_deploy.jobs.store.pieces import read_packets
from vsr_deploy.jobs.store.workspace import Workspace
from vsr_deploy.timing import timed
from vsr_deploy.video.input.damage import Damage
from vsr_deploy.video.locations import Destination
from vsr_deploy.video.output.encoder import Packet, with_valid_decoding_times
from vsr_deploy.video.output.muxer import Muxer
from vsr_deploy.video.output.y4m import write_y4m_frame, y4m_header


def require_free_output(request: Request, workspace: Workspace) -> None:
    if not (request.options.overwrite or workspace.was_publishing):
        request.destination.check_free()


@timed("joining")
def publish(request: Request, job: Job, workspace: Workspace) -> list[Damage]:
    """Returns the damage that was met in the other streams."""
    staging = workspace.folder / "output"
    shutil.rmtree(staging, ignore_errors=True)
    staging.mkdir()
    try:
        damage = _write(request, job, _stored_packets(job, workspace, request.listener), staging)
        files = sorted(staging.iterdir())
        for file in files:
            request.listener.check()
            sync(file)
        require_free_output(request, workspace)  # a file may have appeared there in the meantime
        workspace.begin_publishing()
        _move_into_place(files, request.destination)
    finally:
        shutil.rmtree(staging, ignore_errors=True)
    workspace.succeeded = True
    return damage


def _stored_packets(job: Job, workspace: Workspace, listener: Listener) -> Iterator[Packet]:
    for index in range(len(job.segments)):
        listener.progress(Progress("joining", index / len(job.segments)))
        for packet in with_valid_decoding_times(read_packets(workspace.piece(index))):
            listener.check()
            yield packet


def _write(request: Request, job: Job, packets: Iterable[Packet], folder: Path) -> list[Damage]:
    destination = request.destination
    path = folder / destination.real_path.name
    if request.is_still:
        packets = islice(packets, 1)
    if destination.container == "pictures":
        for number, packet in enumerate(packets, 1):
            if destination.numbering:
                path = folder / destination.numbering.name(number)
            path.write_bytes(packet.data)
        return []
    if destination.container == "y4m":
        with path.open("wb") as file:
            file.write(y4m_header(job.encoding))
            for packet in packets:
                write_y4m_frame(file, packet)
        return []
    muxer = Muxer(job.source, job.encoding, job.stream_map.streams, job.start, job.end, request.has_other_streams)
    muxer.write(path, packets, request.listener.check)
    return muxer.damage


def _move_into_place(files: list[Path], destination: Destination) -> None:
    folder = destination.real_path.parent
    names = {file.name for file in files}
    surplus = []  # pictures of a longer sequence that this one replaces
    if destination.numbering:
        surplus = [file for file in destination.existing() if file.name not in names]
    for file in files:
        try:
            move(file, folder / file.name)
        except PermissionError as error:
            way_out = "close any program that has it open, and run the same command again. The work is kept"
            raise OutputError(f"{folder / file.name} can't be replaced ({error.strerror}): {way_out}") from None
    for file in surplus:
        file.unlink()
    sync(folder)
