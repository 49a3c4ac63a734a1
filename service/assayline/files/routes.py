from typing import Annotated

from fastapi import Form
from starlette.concurrency import run_in_threadpool

from assayline.access.guards import Anyone, guarded_router
from assayline.files.forms import MULTIPART, reading_turn
from assayline.files.preview import PreviewForm, PreviewOut, preview

router = guarded_router("Files")


@router.post("/files/preview", summary="See how a file is read")
async def preview_file(form: Annotated[PreviewForm, Form(media_type=MULTIPART)], _: Anyone) -> PreviewOut:
    """It stores nothing. A calibration or a measurement with the same options reads the file in the same way."""
    async with reading_turn:
        return await run_in_threadpool(preview, form)
