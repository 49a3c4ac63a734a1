"""This module defines the `assayline` command.

Each subcommand imports what it needs when it runs, so that `--help` is quick. The subcommands that talk to a running
service are in `assayline.client`.
"""

import gc
import os
import sys
from pathlib import Path
from typing import Annotated, TypeVar

import typer
from pydantic import BaseModel, ValidationError

from assayline.client.output import tolerate_any_encoding
from assayline.client.program import client_program
from assayline.core.errors import ServiceError, StartupError
from assayline.server.commands import archive_commands, database_commands
from assayline.server.commands.context import DataDir, maintenance_database, read_settings

app = client_program("Compliance decisions with known error rates from in-line near-infrared spectra.")
app.add_typer(database_commands.commands)
app.add_typer(archive_commands.commands)

M = TypeVar("M", bound=BaseModel)
Port = Annotated[int, typer.Option(min=1, max=65535)]


@app.command()
def serve(
    host: str = "127.0.0.1",
    port: Port = 8000,
    workers: Annotated[int, typer.Option(min=1, help="The number of HTTP server processes.")] = 1,
    data_dir: DataDir = None,
    jobs: Annotated[bool, typer.Option(help="Run a job worker too.")] = True,
) -> None:
    """Run the service, with its database and its job worker."""
    from assayline.server.supervisor import serve

    serve(read_settings(data_dir), host, port, workers, jobs)


@app.command()
def worker(supervised: Annotated[bool, typer.Option(hidden=True)] = False) -> None:
    """Run an additional job worker on the database that ASSAYLINE_DATABASE_URL names."""
    from assayline.server.worker import run_worker

    settings = read_settings()
    if settings.database_url is None:
        raise StartupError("Set ASSAYLINE_DATABASE_URL. With the embedded database, `serve` runs the worker itself.")
    run_worker(settings.database_url.get_secret_value(), settings, supervised)


@app.command(hidden=True)
def deliver(supervised: bool = False) -> None:
    """Run webhooks, MQTT and OPC UA. `serve` starts this process if any of them is configured."""
    from assayline.server.delivery.process import run_delivery

    settings = read_settings()
    if settings.database_url is None:
        raise StartupError("Set ASSAYLINE_DATABASE_URL. With the embedded database, `serve` runs delivery itself.")
    run_delivery(settings.database_url.get_secret_value(), settings, supervised)


@app.command()
def demo(
    port: Annotated[int | None, typer.Option(min=1, max=65535, help="Default: 8000, or the next free one.")] = None,
    pace: Annotated[float, typer.Option(min=0, help="The pause between measurements, in seconds.")] = 0.4,
) -> None:
    """Run a simulated butter production line on a temporary database, and keep serving."""
    from assayline.server.demo.run import run_demo

    run_demo(port, pace)


@app.command()
def samples(folder: Annotated[Path, typer.Argument()] = Path("assayline-samples")) -> None:
    """Write simulated files to try the API with."""
    from assayline.server.demo.butter import write_samples

    for path in write_samples(folder):
        typer.echo(path)


@app.command()
def convert(
    model: Annotated[Path, typer.Argument(exists=True, dir_okay=False, help="A joblib file that you made yourself.")],
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Default: the model's path, as .json.")] = None,
    like: Annotated[
        Path | None, typer.Option(exists=True, dir_okay=False, help="Take the wavelengths from this file of spectra.")
    ] = None,
) -> None:
    """Convert a scikit-learn PLS to a model document. Loading a joblib file runs code, so convert only your own."""
    from assayline.chemometrics import ChemometricsError, to_document
    from assayline.chemometrics.preprocessing.recipes import format_recipe
    from assayline.formats.errors import FileError
    from assayline.registry.calibrations.convert import convert

    output = output or model.with_suffix(".json")
    if output.resolve() == model.resolve():
        sys.exit("Error: The document would overwrite the model. Name another --output.")
    sys.path.append("")  # Let joblib import the user's own transformer classes from the current folder.
    try:
        converted = convert(model, like)
    except (ChemometricsError, FileError) as error:
        sys.exit(f"Error: {error}")
    output.write_text(to_document(converted), "utf-8")
    typer.echo(f"Wrote {output}: {format_recipe(converted.steps)}; {converted.regressor.components} components.")
    typer.echo("Upload it to POST /v1/calibrations/import, with spectra and their reference values.")


def _request(model: type[M], **fields: object) -> M:
    """Validate a command's arguments as the API would."""
    from assayline.core.problems import invalid_request

    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise invalid_request(error.errors()) from None


keys = typer.Typer(help="Manage keys directly in the database, even if the admin key is lost.", no_args_is_help=True)
app.add_typer(keys, name="keys")


@keys.command("create")
def create_key(name: str = "recovery", role: str = "admin", data_dir: DataDir = None) -> None:
    """Create a key and print it."""
    from assayline.auth import keys
    from assayline.auth.callers import COMMAND_LINE
    from assayline.auth.schemas import KeyIn

    request = _request(KeyIn, name=name, role=role)
    with maintenance_database(data_dir) as database, database.session() as session:
        typer.echo(keys.create_key(session, COMMAND_LINE, request).key)


@keys.command("list")
def list_keys(data_dir: DataDir = None) -> None:
    """List the id, role and name of each key that is not revoked."""
    from assayline.auth.callers import all_callers

    with maintenance_database(data_dir) as database, database.session() as session:
        for caller in sorted(all_callers(session).values(), key=lambda each: each.key_id or ""):
            typer.echo(f"{caller.key_id}  {caller.role:8} {caller.name}")


@keys.command("revoke")
def revoke_key(key_id: str, reason: str | None = None, data_dir: DataDir = None) -> None:
    """Revoke a key, even the last admin key."""
    from assayline.auth import keys
    from assayline.auth.callers import COMMAND_LINE

    with maintenance_database(data_dir) as database, database.session() as session:
        typer.echo(f"Revoked {keys.revoke_key(session, COMMAND_LINE, key_id, reason).name}.")


users = typer.Typer(help="Manage users directly in the database, even if no admin can sign in.", no_args_is_help=True)
app.add_typer(users, name="users")


def _ask_password() -> str:
    """Ask for a new password twice without showing it, or read one line if the input is not a terminal."""
    if not sys.stdin.isatty():
        return sys.stdin.readline().rstrip("\r\n")
    return str(typer.prompt("New password", hide_input=True, confirmation_prompt=True))


@users.command("create")
def create_user(name: str, role: str = "admin", reason: str | None = None, data_dir: DataDir = None) -> None:
    """Add a user. The password is asked for, or read from the standard input."""
    from assayline.auth import users
    from assayline.auth.callers import COMMAND_LINE
    from assayline.auth.schemas import UserIn

    request = _request(UserIn, name=name, role=role, password=_ask_password(), reason=reason)
    with maintenance_database(data_dir) as database, database.session() as session:
        typer.echo(f"Added {users.create_user(session, COMMAND_LINE, request).name}.")


@users.command("list")
def list_users(data_dir: DataDir = None) -> None:
    """List the id, role and name of each user."""
    from sqlalchemy import select

    from assayline.auth.tables import User

    with maintenance_database(data_dir) as database, database.session() as session:
        for user in session.scalars(select(User).order_by(User.id)):
            typer.echo(f"{user.id}  {user.role:8} {user.name}{' (disabled)' if user.disabled_at else ''}")


@users.command("recover")
def recover_user(name: str, reason: str | None = None, data_dir: DataDir = None) -> None:
    """Let a user sign in again: set a new password, enable the user, and end the pause after wrong passwords."""
    from assayline.auth import users
    from assayline.auth.callers import COMMAND_LINE
    from assayline.auth.schemas import PasswordIn

    request = _request(PasswordIn, password=_ask_password(), reason=reason)
    with maintenance_database(data_dir) as database, database.session() as session:
        users.set_password(session, COMMAND_LINE, name, request)
        user = users.set_enabled(session, COMMAND_LINE, name, True, reason)
        typer.echo(f"{user.name} can sign in with the new password, as {user.role}.")


@app.command("approvals-off")
def switch_approvals_off(
    reason: Annotated[str, typer.Option(help="Why, for the audit trail.")], data_dir: DataDir = None
) -> None:
    """Switch the rule of a second person's approval off, when no second admin can approve that."""
    from assayline.auth.callers import COMMAND_LINE
    from assayline.auth.plant_settings import PlantIn, change_plant

    request = _request(PlantIn, requires_approval=False, reason=reason)
    with maintenance_database(data_dir) as database, database.session() as session:
        change_plant(session, COMMAND_LINE, request)
    typer.echo("Changes no longer wait for approval.")


def main() -> None:
    """Run the command line, and print an expected error as a message without a traceback."""
    # Scoring and fitting work on small matrices, where more BLAS threads only compete with the database.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    # Imports and batches make many objects and few cycles. The default rate of garbage collection slows them by 20 %.
    gc.set_threshold(50_000)
    tolerate_any_encoding()
    try:
        app()
    except (StartupError, ServiceError, OSError) as error:
        sys.exit(f"Error: {error}")
