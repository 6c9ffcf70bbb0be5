# From the repository's root:  docker build -f docker/Dockerfile -t paradin .
# BASE is Debian 12 or later, or Ubuntu 24.04 or later. Every dependency comes from its packages.
ARG BASE=debian:bookworm-slim
FROM ${BASE}

# The compilers and PETSc's headers stay, so that users can build their own programs in the image.
COPY docker/packages.txt /opt/packages.txt
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive xargs -a /opt/packages.txt apt-get install -y --no-install-recommends \
 && rm -rf /var/lib/apt/lists/*

# The loader and the LU kernel go into the installation's own cache, so that running needs no writable home.
COPY . /tmp/source
RUN /usr/bin/python3 -m venv --system-site-packages /opt/paradin \
 && /opt/paradin/bin/pip install --no-index --no-deps --no-build-isolation --no-cache-dir /tmp/source \
 && rm -rf /tmp/source \
 && XDG_CACHE_HOME=/opt/paradin/share /opt/paradin/bin/paradin plugin \
 && useradd --create-home paradin

# Containers usually forbid the cross-process memory access behind Open MPI's single-copy transfers.
# Open MPI 4 and 5 each have their own setting for it.
ENV PATH=/opt/paradin/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
    OPENBLAS_NUM_THREADS=1 \
    OMP_NUM_THREADS=1 \
    OMPI_MCA_btl_vader_single_copy_mechanism=none \
    OMPI_MCA_smsc=^cma

USER paradin
WORKDIR /home/paradin
CMD ["paradin", "doctor"]
