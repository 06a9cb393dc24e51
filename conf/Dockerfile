# One image for every service of docker-compose.yml. The base must be Debian with Python 3.11+.
ARG BASE_IMAGE=python:3.11-slim-bookworm
FROM ${BASE_IMAGE}

RUN command -v java && command -v ps || { \
    apt-get update \
    && apt-get install -y --no-install-recommends default-jre-headless procps \
    && rm -rf /var/lib/apt/lists/*; }
RUN useradd --create-home dcoreset

# The dependencies come first, so that a change to the code does not install them again.
WORKDIR /opt/dcoreset
COPY pyproject.toml README.md LICENSE ./
COPY dcoreset/__init__.py dcoreset/
RUN pip install --no-cache-dir ".[dask,spark,s3]" "moto[server]"
COPY . .
RUN pip install --no-cache-dir --no-deps --force-reinstall .

USER dcoreset
