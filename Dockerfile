# Any base with Python 3.12, make and a C compiler will do. Without DOLFINx it gets the wheel.
ARG BASE=dolfinx/dolfinx:v0.11.0
FROM ${BASE}

# Other users, as under docker run --user, need to read the package too.
RUN useradd --create-home frac && chmod 755 /home/frac
COPY --chown=frac . /home/frac/frac_dolfinx
USER frac
ENV HOME=/home/frac XDG_CACHE_HOME=/home/frac/.cache
WORKDIR /home/frac/frac_dolfinx

RUN make .venv/ready && rm -rf "$XDG_CACHE_HOME/pip"
ENV PATH=/home/frac/frac_dolfinx/.venv/bin:$PATH
CMD ["bash"]
