// A ring buffer that is written in order and read as a second stream, of moves, directs.
//
// A move reads the beat at the read position, once that has arrived, or gives PAD in every lane
// instead. It then adds `move_step` to the position, and hands `move_free` beats back to the
// writer. Both may be negative, and both may pass over beats that have not arrived yet.
module vecq_ring #(
    parameter int LANES = 2,
    parameter int BITS = 4,
    parameter int ADDRESS_BITS = 4,
    parameter int COUNT_BITS = 7,  // with a sign; holds every distance between the positions
    parameter int START = 0,  // the first read position
    parameter int ROOM = 16,  // how many beats may be written before the first is freed
    parameter longint PAD = 0,
    parameter int PLACE = 0,
    parameter int TAG_BITS = 1
) (
    input  logic [COUNT_BITS-1:0] move_step,
    input  logic [COUNT_BITS-1:0] move_free,
    input  logic move_pad,
    input  logic move_wait,  // wait for the beat; needed unless `move_pad` is set
    input  logic [TAG_BITS-1:0] move_tag,  // comes out beside the beat
    input  logic move_valid,
    output logic move_ready,
    input  logic clk,
    input  logic rst,
    input  logic [LANES*BITS-1:0] in_data,
    input  logic in_valid,
    output logic in_ready,
    output logic [LANES*BITS-1:0] out_data,
    output logic [TAG_BITS-1:0] out_tag,
    output logic out_valid,
    input  logic out_ready
);
  localparam int C = COUNT_BITS;

  logic [ADDRESS_BITS-1:0] head, position;
  logic [C-1:0] missing;  // position - head: negative once the beat has arrived
  logic [C-1:0] excess;  // head - the limit of writing: negative while there is room
  logic [LANES*BITS-1:0] word;
  logic advance, padded;
  wire push = in_valid && in_ready;
  wire take = move_valid && move_ready;

  assign in_ready   = excess[C-1];
  assign move_ready = advance && (missing[C-1] || !move_wait);
  assign out_data   = padded ? {LANES{BITS'(PAD)}} : word;

  vecq_pipeline #(.CYCLES(2))
      control (.clk, .rst, .in_valid(take), .advance, .out_valid, .out_ready);
  vecq_ram #(.ADDRESS_BITS(ADDRESS_BITS), .BITS(LANES * BITS), .PLACE(PLACE)) ram (
      .clk, .write(push), .write_address(head), .write_word(in_data),
      .enable(advance), .address(position), .word
  );
  vecq_delay #(.BITS(TAG_BITS + 1), .CYCLES(2))
      beside_ram (.clk, .enable(advance), .now({move_tag, move_pad}), .later({out_tag, padded}));

  // The lowest bit of each sum carries `push` in, so that one adder does for three operands.
  wire [C:0] next_missing = {missing, 1'b0} - {take ? -move_step : C'(0), push};
  wire [C:0] next_excess = {excess, 1'b1} + {take ? -move_free : C'(0), push};
  wire unused = &{next_missing[0], next_excess[0]};

  always_ff @(posedge clk)
    if (rst) begin
      head     <= '0;
      position <= ADDRESS_BITS'(START);
      missing  <= C'(START);
      excess   <= C'(-ROOM);
    end else begin
      if (push) head <= head + 1'b1;
      if (take) position <= position + ADDRESS_BITS'(move_step);
      missing <= next_missing[C:1];
      excess  <= next_excess[C:1];
    end
endmodule
