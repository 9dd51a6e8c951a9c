// The AXI4-Stream input that takes PACKETS packets of weights once after each reset.
//
// From its lowest bit a packet has 72 bits of data, a 24-bit address, the 16-bit number of a memory,
// and the 16-bit number of a stage. Each stage sees all but the last, and a write enable of its own.
module vecq_loader #(
    parameter int PACKETS = 5,
    parameter int STAGES  = 3
) (
    input  logic clk,
    input  logic rst,
    input  logic [127:0] tdata,
    input  logic tlast,
    input  logic tvalid,
    output logic tready,
    output logic [111:0] packet,
    output logic [STAGES-1:0] writes,
    output logic loaded
);
  logic ends, unused_last;
  wire take = tvalid && tready;
  wire unused = tlast;

  assign tready = !loaded && !rst;
  vecq_loop #(.COUNT(PACKETS)) count (.clk, .rst, .step(take), .last(unused_last), .carry(ends));

  always_ff @(posedge clk) begin
    loaded <= !rst && (loaded || ends);
    packet <= tdata[111:0];
    for (int i = 0; i < STAGES; i++) writes[i] <= take && tdata[127:112] == 16'(i);
  end
endmodule
