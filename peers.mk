# `make test-peers`: our QONNX files in FINN and hls4ml. Included by the Makefile.
#
# Each peer has an environment of its own with its own pins. What is not pinned there, above all
# torch, is found in .venv, which comes last on the environment's path.

PURELIB = -c 'import sysconfig; print(sysconfig.get_path("purelib"))'

.PHONY: test-peers peer-environments
peer-environments: .venv-finn/ready .venv-hls4ml/ready

test-peers: peer-environments
	.venv/bin/python -m pytest tests/peers/test_peers.py -rP

.venv-finn/ready .venv-hls4ml/ready: .venv-%/ready: requirements/%.txt $(SETUP)
	.venv/bin/python -m venv --clear --without-pip $(@D)
	.venv/bin/python $(PURELIB) > "$$($(@D)/bin/python $(PURELIB))/project.pth"
	.venv/bin/python -m pip --python $(@D)/bin/python install -qq --no-compile --no-deps -r $<
	touch $@
