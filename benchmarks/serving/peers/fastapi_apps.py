"""Two FastAPI peers. They run in the peers' own environment, in the folder that holds model.joblib."""

import os
from functools import cache

import joblib
import numpy as np
from fastapi import FastAPI
from pydantic import BaseModel
from sqlalchemy import JSON, create_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, Session, mapped_column

ceiling, plain = FastAPI(), FastAPI()


class Body(BaseModel):
    sensor: str
    product: str
    spectra: list[list[float]]


class Base(DeclarativeBase):
    pass


class Measurement(Base):
    __tablename__ = "peer_measurements"

    id: Mapped[int] = mapped_column(primary_key=True)
    sensor: Mapped[str]
    predicted: Mapped[float]
    spectra = mapped_column(JSON)


@ceiling.post("/measurements", status_code=201)
async def answer_a_constant(body: Body):
    return {"verdict": "compliant"}


@cache
def resources():
    engine = create_engine(os.environ["DATABASE_URL"].replace("postgresql:", "postgresql+psycopg:"), pool_size=32)
    Base.metadata.create_all(engine)
    return joblib.load("model.joblib"), engine


@plain.post("/measurements", status_code=201)
def predict_and_commit(body: Body):
    pipeline, engine = resources()
    predicted = float(pipeline.predict(np.array(body.spectra)).mean())
    with Session(engine) as session:
        session.add(Measurement(sensor=body.sensor, predicted=predicted, spectra=body.spectra))
        session.commit()
    return {"predicted": predicted, "verdict": "compliant" if predicted >= 80 else "non_compliant"}
