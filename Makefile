# Building needs no privileges. The lab and the tests need root, and use sudo for it when they must.
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo --preserve-env env "PATH=$(PATH)")
HOST = $(shell rustc --print host-tuple)
TESTS_AS_ROOT = --config 'target.$(HOST).runner=["sudo","--preserve-env"]'
LAB := $(AS_ROOT) target/release/tango-lab

.PHONY: build deb demo test lint bench fuzz tofino tofino-test

build:
	@scripts/setup build
	cargo build --release --locked

deb:
	@scripts/setup build deb
	cargo build --release --locked
	rm -rf target/debian
	scripts/notices >target/release/notices
	NOTICES=target/release/notices scripts/deb target/release/tango target/debian

# Needs Intel's open P4 Studio, which SDE_INSTALL names.
tofino:
	@scripts/tofino-compile

# The conformance suite on the Tofino model. ARGS picks tests by name.
tofino-test: tofino
	@scripts/setup build lab test tofino
	cargo test --locked -p tango-dataplane --features tofino-model --test model \
		$(if $(AS_ROOT),$(TESTS_AS_ROOT)) -- --test-threads 1 $(ARGS)

# STAY=1 keeps the lab and its live page until Enter is pressed.
demo:
	@scripts/setup build lab
	cargo build --release --locked
	$(LAB) demo $(if $(STAY),--stay) $(TOPOLOGY)

# ARGS goes to `cargo test`, as in: make test ARGS=rekey
# The labs run the release build, which is what ships, and a dozen of which leave two cores time to spare.
test:
	@scripts/setup build lab test deb machines
	cargo build --release --locked
	cargo build --locked --workspace --all-targets
	TANGO_BIN="$(CURDIR)/target/release/tango" cargo test --locked --workspace --no-fail-fast \
		$(if $(AS_ROOT),$(TESTS_AS_ROOT)) $(ARGS)

# NODE_PATH lets a Node that is not Debian's find the modules of Debian's ESLint.
lint:
	@scripts/setup build lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --features tango-fuzz/libfuzzer,tango-dataplane/tofino-model -- -D warnings
	git ls-files '*.c' '*.h' | xargs clang-format --dry-run --Werror
	tsc --project node/page
	NODE_PATH=/usr/share/nodejs eslint --format unix --max-warnings 0 node/page
	shellcheck scripts/* fuzz/run fuzz/instrument .ci/run packaging/debian/p*
	git ls-files '*.py' | xargs flake8 --max-line-length 120
	cd ansible && mypy
	cd ansible && yamllint --strict . && ansible-lint </dev/null

# ONLY names benchmarks, as in: make bench ONLY=reaction
bench: target/tools/bin/boringtun-cli
	@scripts/setup build lab bench
	cargo build --release --locked
	cargo build --release --locked --workspace --example packet_cost --example passive_figures
	$(LAB) bench $(ONLY)

target/tools/bin/boringtun-cli:
	@scripts/setup build
	cargo install boringtun-cli --version 0.7.1 --root target/tools

# Every target runs for SECONDS, side by side. ONLY names targets, as in: make fuzz SECONDS=60 ONLY=config
fuzz:
	@scripts/setup build fuzz
	fuzz/run $(or $(SECONDS),600) $(ONLY)
