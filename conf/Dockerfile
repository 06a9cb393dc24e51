# One image for every service of docker-compose.yml. The base must be Debian with Python 3.11+.
ARG BASE_IMAGE=python:3.11-slim-bookworm
FROM ${BASE_IMAGE}

RUN apt-get update \
    && apt-get install -y --no-install-recommends default-jre-headless procps \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/dcoreset
COPY pyproject.toml README.md LICENSE ./
COPY dcoreset dcoreset
RUN pip install --no-cache-dir ".[dask,spark,s3]" "moto[server]"
COPY conf conf
COPY jobs jobs

RUN useradd --create-home dcoreset
USER dcoreset
