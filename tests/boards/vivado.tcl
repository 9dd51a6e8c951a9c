# A stand-in for Vivado: prints each command that overlay.tcl gives, and leaves a run's files.
# The environment's SLACK, PROGRESS and NO_BOARD make it report trouble.
proc note {args} { puts [string map {\n " "} [join $args \t]] }
proc setting {name default} { expr {[info exists ::env($name)] ? $::env($name) : $default} }

foreach command {
    add_files apply_bd_automation assign_bd_address connect_bd_intf_net connect_bd_net
    create_bd_cell create_bd_design create_project generate_target save_bd_design set_msg_config
    set_param set_property update_compile_order update_ip_catalog validate_bd_design wait_on_run
} { interp alias {} $command {} note $command }
foreach command {get_bd_cells get_bd_intf_pins get_bd_pins get_files get_runs} {
    proc $command {name} { return $name }
}
proc current_project {} { return project }
proc current_fileset {} { return fileset }
proc make_wrapper {args} { return system_wrapper.v }
proc get_ipdefs {all pattern} { list [string map {* 9.1} $pattern] [string map {* 10.0} $pattern] }
proc get_board_parts {args} { if {![setting NO_BOARD 0]} { return [lindex $args end] } }
proc get_property {name run} {
    if {$name eq "PROGRESS"} { setting PROGRESS 100% } else { setting SLACK 0.5 }
}
proc launch_runs {run args} {
    note launch_runs $run
    foreach made {gen/sources_1/bd/system/hw_handoff/system.hwh runs/impl_1/system_wrapper.bit} {
        file mkdir [file dirname $::work/overlay.$made]
        close [open $::work/overlay.$made w]
    }
}

source [lindex $argv end]
