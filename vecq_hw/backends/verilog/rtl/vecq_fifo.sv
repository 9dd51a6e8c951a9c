// A queue of at least DEPTH beats. `in_ready`, `out_valid` and `out_data` all come from
// registers, so that no path runs from one stage into the next.
module vecq_fifo #(
    parameter int BITS  = 8,
    parameter int PLACE = 0,
    parameter int DEPTH = 2
) (
    input  logic            clk,
    input  logic            rst,
    input  logic [BITS-1:0] in_data,
    input  logic            in_valid,
    output logic            in_ready,
    output logic [BITS-1:0] out_data,
    output logic            out_valid,
    input  logic            out_ready
);
  logic advance;

  generate if (DEPTH <= 2) begin : registers
    logic [BITS-1:0] spare;
    wire unused = PLACE == 0;

    vecq_pipeline #(.CYCLES(1)) control (
        .clk, .rst, .in_valid(in_valid || !in_ready), .advance, .out_valid, .out_ready
    );
    always_ff @(posedge clk) begin
      if (in_ready) spare <= in_data;
      if (advance) out_data <= in_ready ? in_data : spare;
      in_ready <= rst || advance || (in_ready && !in_valid);
    end
  end else begin : ram
    localparam int A = $clog2(DEPTH);
    logic [A-1:0] head, tail;
    logic [A:0] stored;  // less one, so that the top bit means empty
    wire push = in_valid && in_ready;
    wire pop = advance && !stored[A];

    vecq_pipeline #(.CYCLES(2)) control (
        .clk, .rst, .in_valid(!stored[A]), .advance, .out_valid, .out_ready
    );
    vecq_ram #(.ADDRESS_BITS(A), .BITS(BITS), .PLACE(PLACE)) ram (
        .clk, .write(push), .write_address(head), .write_word(in_data),
        .enable(advance), .address(tail), .word(out_data)
    );
    always_ff @(posedge clk)
      if (rst) begin
        head     <= '0;
        tail     <= '0;
        stored   <= '1;
        in_ready <= 1'b1;
      end else begin
        if (push) head <= head + 1'b1;
        if (pop) tail <= tail + 1'b1;
        if (push != pop) begin
          stored   <= stored + {{A{pop}}, 1'b1};
          in_ready <= pop || stored != (A + 1)'(2 ** A - 2);
        end
      end
  end endgenerate
endmodule
