// Steps through BYTES bytes that lie in beats of BEAT_BYTES, and stops after the last.
module vecq_link_position #(
    parameter int BYTES = 5,
    parameter int BEAT_BYTES = 2,
    parameter int A = 2,
    parameter int L = 1
) (
    input  logic clk,
    input  logic rewind,
    input  logic step,
    output logic [A-1:0] beat,
    output logic [L-1:0] lane,
    output logic finished
);
  wire ends_beat = BEAT_BYTES == 1 || lane == L'(BEAT_BYTES - 1);

  always_ff @(posedge clk)
    if (rewind) begin
      beat     <= '0;
      lane     <= '0;
      finished <= 1'b0;
    end else if (step && !finished) begin
      lane <= ends_beat ? '0 : lane + 1'b1;
      if (ends_beat) beat <= beat + 1'b1;
      finished <= beat == A'((BYTES - 1) / BEAT_BYTES) && lane == L'((BYTES - 1) % BEAT_BYTES);
    end
endmodule
