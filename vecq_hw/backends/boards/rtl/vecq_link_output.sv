// Collects one output's frame while `run` is high, and then gives it out byte by byte.
// The outputs form a chain: once this one is read out, the next one answers in its place.
module vecq_link_output #(
    parameter int BYTES = 5,
    parameter int BEAT_BYTES = 2
) (
    input  logic clk,
    input  logic run,
    output logic done,
    input  logic [8*BEAT_BYTES-1:0] tdata,
    input  logic tlast,
    input  logic tvalid,
    output logic tready,
    input  logic read,        // on to the next byte
    output logic [7:0] data,  // two cycles later
    output logic read_next,
    input  logic [7:0] data_next
);
  localparam int BEATS = (BYTES + BEAT_BYTES - 1) / BEAT_BYTES;
  localparam int A = BEATS > 1 ? $clog2(BEATS) : 1;
  localparam int L = BEAT_BYTES > 1 ? $clog2(BEAT_BYTES) : 1;

  (* no_rw_check *) logic [8*BEAT_BYTES-1:0] memory[0:2**A-1];
  logic [8*BEAT_BYTES-1:0] word;
  logic [A-1:0] beat, address;
  logic [L-1:0] lane;
  logic empty;

  vecq_link_position #(.BYTES(BYTES), .BEAT_BYTES(BEAT_BYTES), .A(A), .L(L))
      position (.clk, .rewind(run), .step(read), .beat, .lane, .finished(empty));

  assign tready = run && !done;
  assign read_next = read && empty;
  assign data = empty ? data_next : 8'(word >> 8 * lane);

  always_ff @(posedge clk) if (tvalid && tready) memory[address] <= tdata;
  always_ff @(posedge clk) word <= memory[beat];

  always_ff @(posedge clk)
    if (!run) begin
      address <= '0;
      done    <= 1'b0;
    end else if (tvalid && tready) begin
      address <= address + 1'b1;
      done    <= tlast;
    end
endmodule
