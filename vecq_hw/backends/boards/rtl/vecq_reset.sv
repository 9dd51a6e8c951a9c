// A reset after configuration, and another whenever the button is pressed or released.
// It acts on changes, so that it needs no knowledge of which level means pressed.
module vecq_reset (
    input  logic clk,
    input  logic button,
    output logic rst
);
  logic [2:0] seen = '0;
  logic [8:0] waited = '0;  // long enough for an iCE40's block RAM to wake

  assign rst = !waited[8];

  always_ff @(posedge clk) begin
    seen <= {seen[1:0], button};
    if (seen[2] != seen[1]) waited <= '0;
    else if (rst) waited <= waited + 1'b1;
  end
endmodule
