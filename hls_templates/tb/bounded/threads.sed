# Rewrites each DATAFLOW region for hls_stream.h beside this file: the depth pragmas become bounds,
# and the calls become threads.
/^#pragma HLS DATAFLOW/,/^}/ {
  s/^#pragma HLS DATAFLOW.*/  bounded::Region region;/
  s/^#pragma HLS STREAM variable=\([A-Za-z0-9_]*\) depth=\([0-9]*\).*/\1.bound(\2);/
  /^  vecq::[SP]/!s/^  \([A-Za-z].*)\);$/  region.add([\&] { \1; });/
  s/^}/  region.run(); }/
}
