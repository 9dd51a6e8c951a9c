// Collects one input's bytes of a request. While `run` is high it plays them at full rate.
// The inputs form a chain: once this one is full, it hands `write` on to the next.
module vecq_link_input #(
    parameter int BYTES = 5,
    parameter int BEAT_BYTES = 2
) (
    input  logic clk,
    input  logic rewind,
    input  logic [7:0] data,
    input  logic write,
    output logic write_next,
    input  logic run,
    output logic done,
    output logic [8*BEAT_BYTES-1:0] tdata,
    output logic tvalid,
    input  logic tready
);
  localparam int BEATS = (BYTES + BEAT_BYTES - 1) / BEAT_BYTES;
  localparam int A = BEATS > 1 ? $clog2(BEATS) : 1;
  localparam int L = BEAT_BYTES > 1 ? $clog2(BEAT_BYTES) : 1;
  localparam int W = 8 * BEAT_BYTES;

  (* no_rw_check *) logic [W-1:0] memory[0:2**A-1];
  logic [W-1:0] earlier;
  logic [A-1:0] beat, address;
  logic [L-1:0] lane;
  logic full, fetched_all;
  wire [W-1:0] word = BEAT_BYTES == 1 || lane == 0 ? W'(data) : earlier | W'(data) << 8 * lane;
  wire advance = !tvalid || tready;

  vecq_link_position #(.BYTES(BYTES), .BEAT_BYTES(BEAT_BYTES), .A(A), .L(L))
      position (.clk, .rewind, .step(write), .beat, .lane, .finished(full));

  assign write_next = write && full;
  assign done = fetched_all && !tvalid;

  always_ff @(posedge clk) if (write) earlier <= word;
  always_ff @(posedge clk) if (write && !full) memory[beat] <= word;
  always_ff @(posedge clk) if (advance) tdata <= memory[address];

  always_ff @(posedge clk)
    if (!run) begin
      address     <= '0;
      fetched_all <= 1'b0;
      tvalid      <= 1'b0;
    end else if (advance) begin
      address <= address + 1'b1;
      tvalid  <= !fetched_all;
      if (address == A'(BEATS - 1)) fetched_all <= 1'b1;
    end
endmodule
